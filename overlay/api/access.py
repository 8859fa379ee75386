"""Who may make which HTTP request."""

import hmac

from aiohttp import web

from overlay.core.addresses import ip_of, is_loopback, parse_address, split_address
from overlay.core.errors import InvalidInput, Refused


class Unauthorized(Refused):
    """The API token is missing or wrong."""


def is_local(request: web.BaseRequest) -> bool:
    """Whether the connection comes from loopback, or from the very address that it goes to."""
    remote, own = request.remote or "", request.get_extra_info("sockname")
    return is_loopback(remote) or (own is not None and remote == own[0])


class AccessControl:
    """Each check raises `Refused`."""

    def __init__(
        self,
        *,
        token: str | None,
        own_host: str,
        on_loopback: bool,
        tls: bool,
        secondary_token: str | None = None,
    ) -> None:
        self._tokens = [each.encode() for each in (token, secondary_token) if each is not None]
        self._own_host = own_host
        self._on_loopback = on_loopback
        self._tls = tls

    def check_site(self, request: web.BaseRequest) -> None:
        """Keep web pages out, also one whose own name has been made to resolve to this peer."""
        headers = request.headers
        host, origin = headers.get("Host"), headers.get("Origin")
        if headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin"):
            raise Refused("requests from web pages of other sites are not accepted")
        if origin is not None and not (
            origin == f"{request.scheme}://{host}" and self._is_ours(host)
        ):
            raise Refused("requests from web pages of another Origin are not accepted")
        if self._on_loopback and not self._is_ours(host):
            raise Refused("a loopback peer answers only if the Host is localhost or an IP address")

    def check_token(self, request: web.BaseRequest) -> None:
        if not self._tokens:
            return
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            raise Unauthorized("this network has a secret; send `Authorization: Bearer <token>`")
        shown = token.strip().encode(errors="replace")
        if not any(hmac.compare_digest(shown, valid) for valid in self._tokens):
            raise Unauthorized("the API token is wrong; check the secret and the network's name")

    def check_peer(self, request: web.BaseRequest) -> None:
        """Check a request for a link or a walk, which no browser has reason to make."""
        if "Origin" in request.headers or "Sec-Fetch-Site" in request.headers:
            raise Refused("a web page cannot act as a peer")
        if self._tls and not request.get_extra_info("peercert"):
            raise Refused("a peer must show a certificate from the network's CA")

    def _is_ours(self, host_header: str | None) -> bool:
        """Whether the header holds a name that no stranger's DNS server controls."""
        if host_header is None:
            return True  # HTTP/1.0, as load balancers' probes speak it and browsers do not
        try:
            host, _ = split_address(parse_address(host_header, default_port=80))
        except InvalidInput:
            return False
        return host == self._own_host or is_loopback(host) or ip_of(host) is not None
