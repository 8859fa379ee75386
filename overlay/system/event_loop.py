"""The event loop of a process that exists to run peers."""

import asyncio
import signal
from collections.abc import Callable, Coroutine
from typing import Any

from overlay.system.output import never_block

try:
    from uvloop import new_event_loop
except ImportError:
    from asyncio import new_event_loop  # type: ignore[assignment]


def run_until_signalled(
    serve: Callable[[], Coroutine[Any, Any, None]], drain: Callable[[], float] = lambda: 0.0
) -> None:
    """Run `serve`, on uvloop where that exists, and cancel it on SIGINT or SIGTERM.

    If the first signal is SIGTERM, `drain` is called, and returns the seconds for which to let
    `serve` go on. Any later signal cancels it at once, or again, which cuts its clean-up short.
    From here on, a stalled reader of stdout or stderr holds up neither the loop nor the exit.
    """
    never_block("stdout")
    never_block("stderr")

    async def supervise() -> None:
        task = asyncio.create_task(serve())
        loop = asyncio.get_running_loop()
        deadline: asyncio.TimerHandle | None = None

        def stop(number: int) -> None:
            nonlocal deadline
            if deadline is None:
                wait_s = drain() if number == signal.SIGTERM else 0.0
                deadline = loop.call_later(wait_s, task.cancel)
            else:
                deadline.cancel()
                task.cancel()

        for number in (signal.SIGINT, signal.SIGTERM):
            try:
                loop.add_signal_handler(number, stop, number)
            except NotImplementedError:  # Windows
                signal.signal(number, lambda caught, _: loop.call_soon_threadsafe(stop, caught))
        await asyncio.wait([task])
        if not task.cancelled():
            task.result()

    with asyncio.Runner(loop_factory=new_event_loop) as runner:
        runner.run(supervise())
