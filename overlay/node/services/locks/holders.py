"""Turns a watch of a lock's entry into one of its holder."""

from collections.abc import AsyncIterator, Awaitable, Callable
from math import inf

from overlay.core.errors import NoRoute, OverlayError, Overloaded, Timeout, Unavailable
from overlay.core.locks import state_of
from overlay.core.records import LockHolder, VersionedValue
from overlay.node.runtime import Runtime
from overlay.node.services.inbox import States

_RETRY_S = 0.5
_LATE_S = 0.01


async def follow_holder(
    runtime: Runtime,
    changes: AsyncIterator[VersionedValue | None],
    read: Callable[[], Awaitable[VersionedValue | None]],
    holders: States[LockHolder | None],
) -> None:
    """Report each change of holder. A lease that runs out writes nothing, so it reads then."""
    token, version, read_in_s = -1, "", inf
    try:
        while True:
            try:
                stored = await runtime.within(read_in_s, anext(changes), "")
                is_news = token < 0 or (stored is not None and stored.version > version)
            except Timeout:
                is_news = False
            try:
                stored = stored if is_news else await read()
            except (Timeout, Unavailable, Overloaded, NoRoute):
                read_in_s = _RETRY_S
                continue
            holder, version = state_of(stored).shown_holder, stored.version if stored else ""
            read_in_s = holder.ttl + _LATE_S if holder else inf
            if token != (token := holder.token if holder else 0):
                holders.add(holder)
    except OverlayError as error:
        holders.fail(error)
