"""`update`: read, change and write conditionally, until no other write comes between."""

from collections.abc import Awaitable, Callable

from overlay.core.bounds import Backoff
from overlay.core.errors import Conflict, InvalidInput, Timeout
from overlay.core.records import VersionedValue
from overlay.node.recipes.timing import Timing

Change = Callable[[bytes | None], bytes]

NO_EFFECT = (
    "other writes to the key kept the update waiting until its timeout; it has had no effect"
)

_MAX_PAUSE = 4.0
"""In units of the time that the last attempt took."""


def check_change(change: object) -> None:
    if not callable(change):
        raise InvalidInput(f"an update takes a function of the value, not {type(change).__name__}")


async def update(
    read: Callable[[float], Awaitable[VersionedValue | None]],
    write: Callable[[bytes, str | None, float], Awaitable[VersionedValue]],
    change: Change,
    timing: Timing,
    deadline: float,
) -> VersionedValue:
    """Try again only after `Conflict`, which proves that the write has had no effect.

    `read` and `write` take the time that is left last.
    """
    backoff = Backoff(0.5, _MAX_PAUSE)
    while (began_at := timing.now()) < deadline:
        entry = await read(deadline - began_at)
        value = change(None if entry is None else entry.value)
        if not isinstance(value, bytes | bytearray | memoryview):
            raise InvalidInput(f"an update's function returns bytes, not {type(value).__name__}")
        if (left_s := deadline - timing.now()) <= 0:
            break
        try:
            return await write(value, None if entry is None else entry.version, left_s)
        except Conflict:
            took_s = timing.now() - began_at
        pause_s = timing.jitter(backoff.next_s() * took_s)
        # A write that the deadline cuts short would leave the caller in doubt.
        if timing.now() + pause_s + 2 * took_s > deadline:
            break
        await timing.sleep(pause_s)
    raise Timeout(NO_EFFECT)
