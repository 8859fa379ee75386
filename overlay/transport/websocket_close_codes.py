"""The codes that close a WebSocket (RFC 6455, section 7.4), and which fault gets which."""

from enum import IntEnum

from overlay.core.errors import ProtocolError, Refused, Unreachable

_VALID_CLOSE_CODES = (range(1000, 1004), range(1007, 1015), range(3000, 5000))
"""Those of the standard and of IANA's registry that may appear in a frame."""


class CloseCode(IntEnum):
    NORMAL = 1000
    PROTOCOL_ERROR = 1002
    UNSUPPORTED_DATA = 1003
    INVALID_PAYLOAD = 1007
    POLICY_VIOLATION = 1008
    MESSAGE_TOO_BIG = 1009
    INTERNAL_ERROR = 1011
    TRY_AGAIN_LATER = 1013


class WebSocketError(ProtocolError):
    """Input for which the connection must be failed, and the close code that names the fault."""

    def __init__(self, message: str, close_code: CloseCode = CloseCode.PROTOCOL_ERROR) -> None:
        super().__init__(message)
        self.close_code = close_code


def close_code_of(error: Exception) -> CloseCode:
    """The code with which to close a connection because of `error`."""
    match error:
        case WebSocketError():
            return error.close_code
        case ProtocolError():
            return CloseCode.PROTOCOL_ERROR
        case Refused():
            return CloseCode.POLICY_VIOLATION
        case Unreachable():
            return CloseCode.TRY_AGAIN_LATER
    return CloseCode.INTERNAL_ERROR


def check_close(payload: bytes) -> None:
    """Check the body of a close frame, and raise `WebSocketError` unless it is valid."""
    if payload and not any(int.from_bytes(payload[:2]) in codes for codes in _VALID_CLOSE_CODES):
        raise WebSocketError(f"a close frame with the invalid code 0x{payload[:2].hex()}")
    try:
        payload[2:].decode()
    except UnicodeDecodeError:
        raise WebSocketError(
            "a close frame whose reason is not UTF-8", CloseCode.INVALID_PAYLOAD
        ) from None
