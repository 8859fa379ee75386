"""The exception tree. Each class has a stable `code`, which is how it crosses the network."""

from typing import ClassVar

_BY_CODE: dict[str, type["OverlayError"]] = {}


class OverlayError(Exception):
    """Every failure that this package reports."""

    code: ClassVar[str] = "error"

    def __init_subclass__(cls) -> None:
        if "code" in vars(cls):
            _BY_CODE.setdefault(cls.code, cls)


def error_from_code(code: str, message: str) -> OverlayError:
    """Rebuild an error raised elsewhere. An unknown code gives a plain `OverlayError`."""
    return _BY_CODE.get(code, OverlayError)(message)


def describe(error: BaseException) -> str:
    """The type and the text of a user's exception, in a form that can be sent."""
    try:
        text = str(error)
    except Exception:
        text = "<it cannot be printed>"
    return f"{type(error).__name__}: {text}".removesuffix(": ").encode(errors="replace").decode()


class InvalidInput(OverlayError, ValueError):
    """An argument, option or file cannot be used as given."""

    code = "invalid_input"


class AppError(InvalidInput):
    """An app cannot be found or imported. A note on the exception holds its traceback."""

    code = "app_error"


class TooLarge(InvalidInput):
    """A key, value or payload is over its limit."""

    code = "too_large"


class ListenFailed(OverlayError):
    """The peer cannot serve on the address it was given."""

    code = "listen_failed"


class JoinFailed(OverlayError):
    """No bootstrap peer let this peer in."""

    code = "join_failed"


class NotRunning(OverlayError):
    """The peer has not joined yet, or is closed."""

    code = "not_running"


class Unreachable(OverlayError):
    """Nothing answered at an address."""

    code = "unreachable"


class HostUnreachable(Unreachable):
    """The machine could not be reached at all, so a peer may well be running there."""


class Refused(OverlayError):
    """The other side will not have us: the secret, the certificate, the network or the version of
    the protocol is wrong, or a handler does not allow the caller.
    """

    code = "refused"


class OtherNetwork(Refused):
    """The peer at this address belongs to a network of another name."""


class ProtocolError(OverlayError):
    """The other side sent something that the wire protocol does not allow."""

    code = "protocol_error"


class PeerNotFound(OverlayError):
    """No live peer has this id."""

    code = "peer_not_found"


class NoRoute(OverlayError):
    """Forwarding gave up: a local minimum under OGF or MGF, or the hop limit."""

    code = "no_route"


class RoutingError(OverlayError):
    """A user's strategy or topology has raised, or has given an answer that cannot be used."""

    code = "routing_error"


class Timeout(OverlayError, TimeoutError):
    """No answer came in time. The operation may still have taken effect."""

    code = "timeout"


class Overloaded(OverlayError):
    """A peer on the way is at one of its limits. Try again later."""

    code = "overloaded"


class Unsupported(OverlayError):
    """The topology does not offer this operation, or a peer of an earlier release on the way."""

    code = "unsupported"


class RemoteError(OverlayError):
    """The request reached its peer and failed there."""

    code = "remote_error"


class NoSuchHandler(RemoteError):
    """The peer has no handler of this name."""

    code = "no_such_handler"


class HandlerError(RemoteError):
    """The handler raised. The message holds the exception's type and text."""

    code = "handler_error"


class NoSuchKey(OverlayError):
    """How the HTTP API says that a key has no value. The library returns None instead."""

    code = "no_such_key"


class Conflict(OverlayError):
    """A conditional write found the key in another state, or a lock is taken. Nothing changed."""

    code = "conflict"


class LockLost(OverlayError):
    """A lock's lease has ended before its block did, so another may hold it from now on."""

    code = "lock_lost"


class Tampered(OverlayError):
    """Private traffic or a signed value does not come from the peer that it claims to."""

    code = "tampered"


class ConnectionLost(OverlayError, ConnectionResetError):
    """A stream has ended before its data did: it was reset, or the other peer has gone."""

    code = "connection_lost"


class Unavailable(OverlayError):
    """Too few of a key's replicas answered to be sure of the result."""

    code = "unavailable"


class StorageError(OverlayError):
    """Stored state cannot be read or written: it is locked, damaged, or from a newer release."""

    code = "storage_error"


class StorageFull(StorageError):
    """The disk or the quota is full."""

    code = "storage_full"
