import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from overlay import InvalidInput, parse_address, parse_addresses
from overlay.core.addresses import join_address, split_address


@pytest.mark.parametrize(
    ("typed", "canonical"),
    [
        ("localhost:7000", "localhost:7000"),
        ("my_stack-Peer:7000", "my_stack-peer:7000"),
        ("[::1]:7000", "[::1]:7000"),
        ("[0:0:0:0:0:0:0:1]:7000", "[::1]:7000"),
        ("[::ffff:127.0.0.1]:7000", "127.0.0.1:7000"),
        ("[fe80::1%eth0]:7000", "[fe80::1%eth0]:7000"),
        ("http://host:7000/", "host:7000"),
        ("HTTPS://[::1]:7000", "[::1]:7000"),
        (" \t127.0.0.1:07000\r\n", "127.0.0.1:7000"),
        ("bücher.example:7000", "xn--bcher-kva.example:7000"),
    ],
)
def test_forms_that_people_type(typed, canonical):
    assert parse_address(typed) == canonical


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("", "host is missing"),
        (":7000", "host is missing"),
        ("host", "port is missing"),
        ("host:", "port must be"),
        ("host:70000", "port must be"),
        ("host:７０００", "port must be"),
        ("host:0", "port 0"),
        ("::1:7000", "brackets"),
        ("[host]:7000", "not an IPv6"),
        ("0.0.0.0:7000", "not reached"),
        ("[::]:7000", "not reached"),
        ("[::ffff:0.0.0.0]:7000", "not reached"),
        ("0:7000", "four numbers"),
        ("127.1:7000", "four numbers"),
        ("127.0.0.256:7000", "four numbers"),
        ("http://host:7000/v1/status", "no path"),
        ("user@host:7000", "user name"),
        ("ho st:7000", "not a valid name"),
        ("host\x1b[2J:7000", "expected host:port"),
    ],
)
def test_a_bad_address_is_named_with_its_cause(typed, cause):
    with pytest.raises(InvalidInput, match=f"{re.escape(repr(typed))}.*{cause}"):
        parse_address(typed)


def test_wildcards_and_port_zero_are_for_listening():
    assert parse_address("0.0.0.0:0", listening=True) == "0.0.0.0:0"
    assert parse_address("[::]:7000", listening=True) == "[::]:7000"


def test_a_default_port_fills_in_for_a_missing_one():
    typed = ["host", "host:1", "::1", "[::1]"]
    parsed = [parse_address(each, default_port=9) for each in typed]
    assert parsed == ["host:9", "host:1", "[::1]:9", "[::1]:9"]


def test_lists():
    assert parse_addresses(" a:1, b:2 ,,\nA:1;c:3 ") == ["a:1", "b:2", "c:3"]
    assert parse_addresses(["a:1,b:2", "", "[::1]:3"]) == ["a:1", "b:2", "[::1]:3"]
    with pytest.raises(InvalidInput, match="'b'"):
        parse_addresses("a:1,b,c:3")
    with pytest.raises(InvalidInput, match="an address is text"):
        parse_addresses([("localhost", 7000)])


@given(st.ip_addresses(), st.integers(1, 65535))
def test_ip_addresses_keep_their_meaning(ip, port):
    parsed = parse_address(join_address(ip.exploded, port), listening=True)
    assert split_address(parsed) == (str(getattr(ip, "ipv4_mapped", None) or ip), port)
