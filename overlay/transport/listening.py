"""Taking the port, and finding the address at which other peers can reach it."""

import asyncio
import errno
import logging
import socket
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from overlay.core.addresses import ip_of, is_loopback, is_wildcard, split_address
from overlay.core.errors import ListenFailed
from overlay.system.files import reason
from overlay.system.forks import close_on_fork
from overlay.transport.dialer import resolve

log = logging.getLogger(__name__)

BACKLOG = 1024
_RESOLVE_TIMEOUT_S = 3.0
_NO_IPV6 = (errno.EAFNOSUPPORT, errno.EPROTONOSUPPORT, errno.EADDRNOTAVAIL)
_REMEDIES = {
    errno.EADDRINUSE: "the port is already in use; choose another with --listen, or 0 for any",
    errno.EADDRNOTAVAIL: "it is not an address of this machine; put a public one in --advertise",
    errno.EAFNOSUPPORT: "this machine has no IPv6; give --listen an IPv4 address, or [::]",
    errno.EACCES: "permission denied; choose a port above 1023 with --listen",
    errno.EMFILE: "too many open files; raise the limit with `ulimit -n`",
}


async def bind(address: str, *, loopback_only: bool) -> socket.socket:
    """A listening socket. A name with several addresses gets its first IPv4 one.

    `[::]` takes IPv4 too, and only IPv4 on a machine without IPv6. Raises `ListenFailed`.
    """
    host, port = split_address(address)
    try:
        if ip_of(host) is None:
            found = await asyncio.get_running_loop().getaddrinfo(
                host, port, type=socket.SOCK_STREAM
            )
        else:
            found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, _, _, _, local = min(found, key=lambda info: info[0])
        if loopback_only and not is_loopback(str(local[0])):
            raise ListenFailed(
                f"{address} is beyond loopback and the network has no secret, so anyone could "
                f"join it; set a secret, or allow that with --open (open=True)"
            )
        # asyncio turns Nagle's algorithm off only on sockets that name their protocol. Those of
        # `create_server` do not, and accepted ones take after the listener.
        bound = _listen(family, local)
        listening = socket.socket(bound.family, bound.type, socket.IPPROTO_TCP, bound.detach())
    except OSError as error:
        cause = _REMEDIES.get(error.errno or 0) or reason(error)
        raise ListenFailed(f"cannot listen on {address}: {cause}") from None
    listening.setblocking(False)
    return close_on_fork(listening)


def _listen(family: int, local: tuple[Any, ...]) -> socket.socket:
    if local[0] != "::":
        return socket.create_server(local, family=family, backlog=BACKLOG)
    try:
        dual = socket.has_dualstack_ipv6()
        return socket.create_server(local, family=family, backlog=BACKLOG, dualstack_ipv6=dual)
    except OSError as error:
        if error.errno not in _NO_IPV6:
            raise
    log.info("this machine has no IPv6; listening on IPv4 only")
    return socket.create_server(("0.0.0.0", local[1]), backlog=BACKLOG)


async def reachable_host(listening: socket.socket, bootstrap: Sequence[str]) -> str:
    """The host to tell other peers. Raises `ListenFailed` rather than guess among several."""
    bound: str = listening.getsockname()[0]
    if not is_wildcard(bound):
        return bound
    has_ipv6 = listening.family == socket.AF_INET6
    sources = await _sources_toward(bootstrap, has_ipv6)
    if not sources:
        return choose_own_host(_interfaces(has_ipv6), *_default_interfaces())
    source = min(sources, key=is_loopback)
    if is_loopback(source):
        log.warning("advertising %s; peers on other machines will need --advertise", source)
    return source


def choose_own_host(interfaces: Mapping[str, Iterable[str]], *defaults: str | None) -> str:
    """The address of the first of `defaults` that has one, or else of the only interface."""
    usable: dict[str, str] = {}
    for name, hosts in interfaces.items():
        for host in sorted(hosts, key=lambda host: ":" in host):
            if (ip := ip_of(host)) and not (ip.is_loopback or ip.is_link_local):
                usable.setdefault(name, host)
    for default in defaults:
        if default in usable:
            return usable[default]
    if len(usable) == 1:
        return next(iter(usable.values()))
    found = f"several ({', '.join(usable.values())})" if usable else "none beyond loopback"
    raise ListenFailed(
        f"cannot tell at which address other peers reach this one, since the machine has {found}; "
        f"name it with --advertise (advertise=)"
    )


async def _sources_toward(bootstrap: Sequence[str], has_ipv6: bool) -> list[str]:
    """The local address of the route to each bootstrap peer whose name is known yet."""
    resolved = await asyncio.gather(
        *(asyncio.wait_for(resolve(address), _RESOLVE_TIMEOUT_S) for address in bootstrap),
        return_exceptions=True,
    )
    sources = []
    for address in (each for found in resolved if isinstance(found, list) for each in found):
        host, port = split_address(address)
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        if family == socket.AF_INET or has_ipv6:
            # Connecting a datagram socket picks a route and sends nothing.
            with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as probe:
                probe.connect((host, port))
                source = probe.getsockname()[0]
                # An IPv6-only pod may reach IPv4 through a link-local address that is translated.
                if _is_link_local(host) or not _is_link_local(source):
                    sources.append(source)
    return sources


def _is_link_local(host: str) -> bool:
    return (ip := ip_of(host)) is not None and ip.is_link_local


def _interfaces(has_ipv6: bool) -> dict[str, list[str]]:
    import psutil

    families = (socket.AF_INET, socket.AF_INET6) if has_ipv6 else (socket.AF_INET,)
    up = {name for name, state in psutil.net_if_stats().items() if state.isup}
    return {
        name: [entry.address for entry in entries if entry.family in families]
        for name, entries in psutil.net_if_addrs().items()
        if name in up
    }


def _default_interfaces() -> list[str]:
    """Those with a default route, best first and IPv4 before IPv6. Only Linux tells this."""
    ipv4 = [(int(row[6]), row[0]) for row in _routes("route") if row[1] == row[7] == "00000000"]
    ipv6 = [(int(row[5], 16), row[-1]) for row in _routes("ipv6_route") if row[1] == "00"]
    return [name for _, name in sorted(ipv4) + sorted(ipv6)]


def _routes(table: str) -> list[list[str]]:
    try:
        text = Path("/proc/net", table).read_text(errors="replace")
    except OSError:
        return []
    return [line.split() for line in text.splitlines()]
