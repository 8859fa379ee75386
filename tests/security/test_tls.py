import asyncio
import json
import ssl
import subprocess
import sys

import pytest
from cryptography import x509

from overlay import (
    ApiClient,
    InvalidInput,
    JoinFailed,
    Peer,
    Refused,
    StorageError,
    Tls,
    Unreachable,
    make_certificates,
)
from overlay.security.handshake import CHALLENGE_PATH, LINK_PATH
from tests.sockets import SECRET, echo


@pytest.fixture
def ours(tmp_path):
    return make_certificates(tmp_path / "ours")[0]


@pytest.fixture
def foreign(tmp_path):
    return make_certificates(tmp_path / "foreign")[0]


async def test_links_walks_and_the_api_run_over_tls(ours, tmp_path):
    (later,) = make_certificates(tmp_path / "ours", ["later"])
    async with (
        Peer(tls=ours, secret=SECRET) as first,
        Peer(bootstrap=first.address, tls=later, secret=SECRET) as second,
    ):
        second.handle("echo", echo)
        with ApiClient(first.address, ca=ours.ca, token=first.api_token) as client:
            for payload in (b"hi", bytes(1 << 20)):
                assert await asyncio.to_thread(client.send, second.id, "echo", payload) == payload


async def test_a_peer_does_not_trust_a_foreign_server(ours, foreign):
    async with Peer(tls=foreign) as founder:
        with pytest.raises(Refused, match="certificate is not trusted"):
            await Peer(bootstrap=founder.address, tls=ours).start()
        with pytest.raises(Refused, match="not trusted"):
            await asyncio.to_thread(ApiClient(founder.address, ca=ours.ca).status)


async def test_a_peer_does_not_admit_a_foreign_client(ours, foreign):
    intruder = Tls(foreign.cert, foreign.key, ours.ca)
    async with Peer(tls=ours) as founder:
        with pytest.raises(JoinFailed, match="TLS"):
            await Peer(bootstrap=founder.address, tls=intruder, join_timeout=1).start()
        assert founder.neighbors == []


async def test_without_a_certificate_a_strict_client_gets_the_api_and_no_more(ours, session):
    context = ssl.create_default_context(cafile=ours.ca)
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    async with Peer(tls=ours) as peer:
        for path, status in (("/v1/status", 200), (LINK_PATH, 403), (CHALLENGE_PATH, 403)):
            async with session.get(f"https://{peer.address}{path}", ssl=context) as response:
                assert response.status == status


async def test_tls_and_plain_do_not_mix(ours):
    async with Peer() as plain, Peer(tls=ours) as encrypted:
        with pytest.raises(Refused, match="does it use TLS"):
            await Peer(bootstrap=plain.address, tls=ours).start()
        with pytest.raises(JoinFailed, match="TLS"):
            await Peer(bootstrap=encrypted.address, join_timeout=1).start()
        with pytest.raises(Unreachable, match="needs TLS"):
            await asyncio.to_thread(ApiClient(encrypted.address).status)


async def test_unusable_files_are_named(ours, foreign, tmp_path):
    for tls, cause in (
        (Tls(ours.cert, foreign.key, ours.ca), "not a PEM certificate and its private key"),
        (Tls(tmp_path / "gone.pem", ours.key, ours.ca), r"gone\.pem.*No such file"),
        (Tls(ours.cert, ours.key, ours.key), "holds no PEM certificate"),
    ):
        with pytest.raises(InvalidInput, match=cause):
            await Peer(tls=tls).start()


def test_certificates_are_never_overwritten(ours, foreign):
    folder = ours.ca.parent
    (folder / "ca.key").write_bytes((foreign.ca.parent / "ca.key").read_bytes())
    before = {path: path.read_bytes() for path in folder.iterdir()}
    for names in (["new", "peer"], ["CA"], ["a", "a"], ["../up"]):
        with pytest.raises(InvalidInput):
            make_certificates(folder, names)
    with pytest.raises(StorageError, match="not a CA"):
        make_certificates(folder, ["new"])
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_the_command_makes_private_keys_and_names_the_hosts(tmp_path):
    main = "from overlay.cli.main import main; main()"
    arguments = ["certs", str(tmp_path), "a", "b", "--host", "*.peers.example", "--json"]
    made = json.loads(subprocess.check_output([sys.executable, "-c", main, *arguments]))
    assert [pair["cert"] for pair in made["certificates"]] == [
        str(tmp_path / name) for name in ("a.pem", "b.pem")
    ]
    assert [key.stat().st_mode & 0o777 for key in tmp_path.glob("*.key")] == [0o600] * 3
    certificate = x509.load_pem_x509_certificate((tmp_path / "a.pem").read_bytes())
    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert names.get_values_for_type(x509.DNSName) == ["localhost", "*.peers.example"]
