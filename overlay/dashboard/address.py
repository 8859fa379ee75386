"""Where a browser finds a dashboard."""

import socket

from overlay.core.addresses import is_wildcard, join_address

DEFAULT_LISTEN = "127.0.0.1:7080"
DEFAULT_PROBES_PER_S = 5


def url_of(listening: socket.socket, token: str | None) -> str:
    """The token goes into the fragment, which a browser sends to nobody."""
    host, port = listening.getsockname()[:2]
    url = f"http://{join_address('127.0.0.1' if is_wildcard(host) else host, port)}/"
    return url if token is None else f"{url}#token={token}"
