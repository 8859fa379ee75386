"""A peer's HTTP requests to another, through aiohttp, and the errors for their failures."""

import errno
import os
import socket
import ssl

import aiohttp
import msgspec

from overlay.core.errors import HostUnreachable, OverlayError, ProtocolError, Refused, Unreachable
from overlay.core.records import Failure
from overlay.security.handshake import MAX_ENVELOPE_BYTES, MSGPACK, error_of
from overlay.system.files import reason
from overlay.system.forks import close_on_fork

_PATH_FAILURES = (
    errno.ENETDOWN,
    errno.ENETUNREACH,
    errno.EHOSTDOWN,
    errno.EHOSTUNREACH,
    errno.ETIMEDOUT,
)


def new_session(address: str, tls: ssl.SSLContext | None) -> aiohttp.ClientSession:
    """Make a session with one peer, at a canonical address. Its requests share one connection."""
    return aiohttp.ClientSession(
        f"{'https' if tls else 'http'}://{address}",
        connector=aiohttp.TCPConnector(ssl=tls or False, socket_factory=new_socket),
        timeout=aiohttp.ClientTimeout(),
        cookie_jar=aiohttp.DummyCookieJar(),
        skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent"),
        auto_decompress=False,
        middlewares=[_send_once],
    )


async def _send_once(
    request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    """Name a lost connection before aiohttp sees it, which would send a GET again."""
    try:
        return await send(request)
    except aiohttp.ClientConnectorError as error:
        raise failure_to_connect(
            getattr(error, "certificate_error", None) or error.os_error
        ) from None
    except aiohttp.ClientConnectionError as error:
        raise loss_of_connection(error) from None


def new_socket(info: aiohttp.AddrInfoType) -> socket.socket:
    return close_on_fork(socket.socket(*info[:3]))


async def fetch(
    session: aiohttp.ClientSession, path: str, max_bytes: int, body: bytes | None = None
) -> bytes:
    """Return the body of the response to a GET, or to a POST of `body`.

    Raises `Unreachable`, `Refused` or `ProtocolError`.
    """
    method, data = "GET", None
    if body is not None:
        method, data = "POST", aiohttp.BytesPayload(memoryview(body), content_type=MSGPACK)
    try:
        async with session.request(method, path, data=data, allow_redirects=False) as response:
            length = max_bytes + 1 if response.content_length is None else response.content_length
            if response.status != 200:
                fits = length <= min(max_bytes, MAX_ENVELOPE_BYTES)
                raise refusal(response.status, await response.read() if fits else b"")
            if length > max_bytes:
                raise ProtocolError(
                    f"its response must declare a length of at most {max_bytes} bytes"
                )
            return await response.read()
    except aiohttp.ClientResponseError:
        raise ProtocolError("it is not an overlay peer (a malformed HTTP response)") from None
    except aiohttp.ClientError as error:
        raise loss_of_connection(error) from None


def refusal(status: int, body: bytes) -> OverlayError:
    try:
        problem = msgspec.json.decode(body, type=Failure).error
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return ProtocolError(f"it is not an overlay peer (HTTP {status})")
    return error_of(problem.code, problem.message)


def loss_of_connection(cause: Exception | None) -> OverlayError:
    if isinstance(cause, OSError) and cause.errno in _PATH_FAILURES:
        return HostUnreachable(reason(cause))
    return Unreachable(
        "it closed the connection; it stopped, is overloaded, or has other TLS settings"
    )


def failure_to_connect(error: OSError) -> OverlayError:
    match error:
        case ssl.SSLCertVerificationError():
            return Refused(f"its certificate is not trusted: {error.verify_message}")
        case ssl.SSLError():
            return Refused(f"TLS failed; does it use TLS? ({error.strerror})")
        case socket.gaierror():
            return HostUnreachable(f"the name does not resolve ({reason(error)})")
    # asyncio words every failure to connect alike, and keeps the cause in the number.
    cause = os.strerror(error.errno) if error.errno else reason(error)
    return Unreachable(cause) if isinstance(error, ConnectionError) else HostUnreachable(cause)
