"""Addresses as people type them, and their one canonical form, `host:port`."""

import re
from collections.abc import Iterable
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address

from overlay.core.errors import InvalidInput

_SCHEME = re.compile(r"(?:https?|wss?|tcp)://", re.IGNORECASE)
_HOST_AND_PORT = re.compile(r"(?:\[(?P<ipv6>[^\[\]]*)\]|(?P<name>[^:\[\]]*))(?::(?P<port>[^:]*))?")
_NAME = re.compile(r"[a-z0-9_-]{1,63}(?:\.[a-z0-9_-]{1,63})*\.?")
_NUMBER = re.compile(r"[0-9]+|0x[0-9a-f]+")
_ZONE = re.compile(r"[0-9A-Za-z._-]{1,32}")
_MAX_NAME_LENGTH = 253
_MAX_TEXT_LENGTH = 300
_remembered = lru_cache(maxsize=4096)
"""Each link's set-up reads the same few addresses, and `ipaddress` is slow."""


def parse_address(text: str, *, default_port: int | None = None, listening: bool = False) -> str:
    """The canonical form of `host:port`, `[::1]:port` or `http://host:port/`.

    Only a `listening` address may have a wildcard host or port 0. Raises `InvalidInput`.
    """
    if not isinstance(text, str):
        raise InvalidInput(f"an address is text such as 'host:7000', not {text!r}")
    try:
        host, port = _parse(text.strip(), default_port)
        if not listening and is_wildcard(host):
            raise ValueError(f"{host} can be listened on but not reached; name a real host")
        if not listening and port == 0:
            raise ValueError("port 0 can be listened on but not reached")
    except ValueError as error:
        raise InvalidInput(f"bad address {text[:_MAX_TEXT_LENGTH]!r}: {error}") from None
    return join_address(host, port)


def parse_addresses(texts: str | Iterable[str]) -> list[str]:
    """The distinct addresses in one or more lists, separated by commas, semicolons or spaces."""
    if isinstance(texts, str | bytes) or not isinstance(texts, Iterable):
        texts = [texts]
    parts: list[str] = []
    for text in texts:
        parts += listed(text) if isinstance(text, str) else [text]
    return list(dict.fromkeys(map(parse_address, parts)))


def listed(text: str) -> list[str]:
    """The parts of a list that is separated by commas, semicolons or spaces."""
    return re.findall(r"[^\s,;]+", text)


def split_address(address: str) -> tuple[str, int]:
    """The host, without brackets, and the port of a canonical address."""
    host, _, port = address.rpartition(":")
    return host.strip("[]"), int(port)


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


@_remembered
def ip_of(host: str) -> IPv4Address | IPv6Address | None:
    """The IP address that `host` spells, or None if it is a name."""
    try:
        ip = ip_address(host)
    except ValueError:
        return None
    return ip.ipv4_mapped or ip if isinstance(ip, IPv6Address) else ip


def is_wildcard(host: str) -> bool:
    return host.partition("%")[0] in ("0.0.0.0", "::")


def is_loopback(host: str) -> bool:
    ip = ip_of(host)
    return host.rstrip(".") == "localhost" if ip is None else ip.is_loopback


@_remembered
def _parse(text: str, default_port: int | None) -> tuple[str, int]:
    if len(text) > _MAX_TEXT_LENGTH:
        raise ValueError("it is too long")
    if scheme := _SCHEME.match(text):
        text = text[scheme.end() :]
    text = text.removesuffix("/")
    if default_port is not None and ":" in text and ip_of(text):
        text = f"[{text}]"
    if any(mark in text for mark in "/@?#"):
        raise ValueError("expected host:port, with no path or user name")
    match = _HOST_AND_PORT.fullmatch(text)
    if match is None:
        raise ValueError("expected host:port, with an IPv6 host in brackets, as in [::1]:7000")
    host = _name(match["name"]) if match["ipv6"] is None else _ipv6(match["ipv6"])
    port = match["port"]
    if port is None:
        if default_port is None:
            raise ValueError(f"the port is missing, as in {join_address(host, 7000)}")
        return host, default_port
    if not re.fullmatch(r"[0-9]{1,5}", port) or int(port) > 65535:
        raise ValueError("the port must be a number up to 65535")
    return host, int(port)


def _ipv6(text: str) -> str:
    ip = ip_of(text) if ":" in text else None
    if ip is None or ("%" in text and not _ZONE.fullmatch(text.partition("%")[2])):
        raise ValueError("the part in brackets is not an IPv6 address")
    return str(ip)


def _name(text: str) -> str:
    if not text:
        raise ValueError("the host is missing")
    try:
        name = (text if text.isascii() else text.encode("idna").decode()).lower()
    except UnicodeError:
        name = ""
    if len(name) > _MAX_NAME_LENGTH or not _NAME.fullmatch(name):
        raise ValueError("the host is not a valid name")
    if _looks_numeric(name) and ip_of(name) is None:
        raise ValueError("an IPv4 address is four numbers up to 255, without leading zeros")
    return name


def _looks_numeric(name: str) -> bool:
    """Resolvers read `0`, `127.1` and `0x7f.1` as addresses, which would slip past every check."""
    return all(map(_NUMBER.fullmatch, name.rstrip(".").split(".")))
