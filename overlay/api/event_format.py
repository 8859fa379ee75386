"""Server-sent events, as the API writes them: one line of JSON each, and comments between."""

import msgspec

from overlay.core.errors import OverlayError, ProtocolError, error_from_code
from overlay.core.records import Failure, Problem

EVENT_STREAM = "text/event-stream"
KEEP_ALIVE = b": alive\n\n"
CUT_OFF = b": cut off\n\n"
"""In place of `KEEP_ALIVE` while the peer has lost touch with its network."""
KEEP_ALIVE_S = 5.0
MAX_LINE_BYTES = 256 << 20

_DATA = b"data: "
_ERROR = b"event: error\n"


def failure_of(error: OverlayError) -> Failure:
    return Failure(Problem(error.code, str(error).encode(errors="replace").decode()))


def format_event(data: object) -> bytes:
    return _DATA + msgspec.json.encode(data) + b"\n\n"


def format_error(error: OverlayError) -> bytes:
    """The last event of a stream."""
    return _ERROR + format_event(failure_of(error))


class EventParser:
    def __init__(self) -> None:
        self._is_error = False
        self.is_cut_off = False
        """What the last comment has said of the peer."""

    def feed(self, line: bytes) -> bytes | None:
        """The data of an event, if this line holds it. Raises what an error event names."""
        self._is_error |= line == _ERROR
        if line.startswith(b":"):
            self.is_cut_off = line + b"\n" == CUT_OFF
        if not (line.startswith(_DATA) and line.endswith(b"\n")):
            return None
        if not self._is_error:
            return line[len(_DATA) :]
        try:
            problem = msgspec.json.decode(line[len(_DATA) :], type=Failure).error
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            raise ProtocolError("a stream ended with an error that cannot be read") from None
        raise error_from_code(problem.code, problem.message)
