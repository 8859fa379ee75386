"""Repeats a request to a key's owner for as long as that may help."""

from overlay.core.errors import Overloaded, Unavailable
from overlay.node.routing.forwarding.router import MessageRouter
from overlay.node.runtime import Runtime

_RETRY_S = 0.05
_MAX_RETRY_S = 1.0


async def call_owner(
    runtime: Runtime,
    router: MessageRouter,
    position: int,
    service: str,
    payload: bytes,
    deadline: float,
    patient: bool,
) -> bytes:
    """The request must be safe to repeat. A `patient` caller waits out an overload too."""
    first_timeout_s, pause_s = deadline - runtime.now(), _RETRY_S
    while True:
        try:
            timeout_s = max(0.001, deadline - runtime.now())
            return await router.call(position, service, payload, timeout_s)
        except (Unavailable, Overloaded) as error:
            if isinstance(error, Overloaded):
                if not patient:
                    raise
                pause_s = runtime.jitter(min(_MAX_RETRY_S, 2 * pause_s))
            if deadline - runtime.now() < first_timeout_s / 10 + pause_s:
                raise
        await runtime.sleep(pause_s)
