import errno
import shutil
import socket

import pytest

from overlay import ListenFailed, Peer
from overlay.transport.listening import choose_own_host
from tests.sockets import SECRET, has_ipv6, neighbor_ids, run_isolated

LOOPBACK = {"lo": ["127.0.0.1", "::1"]}
ETHERNET = {"eth0": ["fe80::1%eth0", "2001:db8::5", "192.0.2.5"]}
BRIDGE = {"docker0": ["198.51.100.1"]}


def test_the_only_interface_or_the_default_routes_is_chosen():
    assert choose_own_host(LOOPBACK | ETHERNET, None) == "192.0.2.5"
    assert choose_own_host(LOOPBACK | BRIDGE | ETHERNET, "eth0") == "192.0.2.5"


@pytest.mark.parametrize("interfaces", [LOOPBACK, LOOPBACK | BRIDGE | ETHERNET])
def test_with_no_clear_choice_the_error_names_the_option(interfaces):
    with pytest.raises(ListenFailed, match="--advertise"):
        choose_own_host(interfaces, None)


async def test_a_kernel_without_ipv6_serves_the_ipv6_wildcard_on_ipv4(monkeypatch):
    class Ipv4Socket(socket.socket):
        def __init__(self, family=-1, *args, **kwargs):
            if family == socket.AF_INET6:
                raise OSError(errno.EAFNOSUPPORT, "Address family not supported by protocol")
            super().__init__(family, *args, **kwargs)

    monkeypatch.setattr(socket, "socket", Ipv4Socket)
    async with (
        Peer("[::]:0", advertise="127.0.0.1", secret=SECRET) as founder,
        Peer("[::]:0", founder.address, secret=SECRET) as peer,
    ):
        assert neighbor_ids(peer) == {founder.id} and peer.address.startswith("127.0.0.1:")
    with pytest.raises(ListenFailed, match="IPv6"):
        await Peer("[::1]:0").start()


CONTAINERS = """
import asyncio, subprocess
from pathlib import Path
from overlay import Peer

def ip(*commands):
    subprocess.run(["ip", "-batch", "-"], input="\\n".join(commands), text=True, check=True)

async def show():
    async with (
        Peer("[::]:0", secret="s") as founder,
        Peer("[::]:0", founder.address, secret="s") as peer,
    ):
        print(*{each.address.rpartition(":")[0] for each in (founder, peer)})

ip("link set lo up", "link add eth0 type veth peer name eth1")
ip("link set eth0 up", "link set eth1 up")
ip("addr add 2001:db8:1::5/64 dev eth0 nodad", "addr add 2001:db8:2::5/64 dev eth1 nodad")
ip("route add ::/0 via 2001:db8:1::1 dev eth0")
asyncio.run(show())
ip("addr add 192.0.2.5/24 dev eth0", "route add default via 192.0.2.1 dev eth0")
asyncio.run(show())
Path("/proc/sys/net/ipv6/conf/all/disable_ipv6").write_text("1")
asyncio.run(show())
"""


@pytest.mark.skipif(not (shutil.which("ip") and has_ipv6()), reason="it needs iproute2 and IPv6")
def test_the_ipv6_wildcard_suits_ipv6_only_dual_stack_and_ipv4_only_containers():
    assert run_isolated(CONTAINERS).splitlines() == ["[2001:db8:1::5]", "192.0.2.5", "192.0.2.5"]
