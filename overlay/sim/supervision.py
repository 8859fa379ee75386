"""What a process that exists to run one simulation does about the apps in it.

It is meant for the child of a `ForkServer`: it takes over signals and streams, and may end it.
"""

import faulthandler
import logging
import signal
import sys
import traceback
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from types import FrameType

from overlay.sim.loop import VirtualLoop, machine
from overlay.sim.network import SimPeer
from overlay.sim.threads import STALL_S
from overlay.system import fork_server
from overlay.system.printing import redirect_printing

_HOW_TO_WAIT = ": wait with `await asyncio.sleep(...)`, not in a loop or a blocking call"


def log_everything(loop: VirtualLoop) -> None:
    """Write the peers' log, and what their apps print, to stdout with the virtual time."""
    stream = sys.stdout

    def write(level: str, text: str) -> None:
        line = f"{loop.now:.3f} {level:7} {text}\n"
        stream.buffer.write(line.encode(errors="backslashreplace"))
        stream.flush()

    class Writer(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            write(record.levelname, self.format(record))

    logger = logging.getLogger("overlay")
    logger.addHandler(Writer())
    logger.setLevel(logging.INFO)
    logger.propagate = False
    redirect_printing(lambda line: write("INFO", f"{_whose_app()} printed: {line}"))


@contextmanager
def ending_on_a_stall(loop: VirtualLoop, files: Collection[str] = ()) -> Iterator[None]:
    """End the process, with the stack, if one app keeps virtual time still for `STALL_S`.

    The same goes for the code in `files`, which are a user's strategy and topology.
    """
    if not hasattr(signal, "setitimer"):
        yield
        return
    last, seconds = None, 0

    def look(_: int, frame: FrameType | None) -> None:
        nonlocal last, seconds
        # Compiled code that never returns keeps this from running. Then that timer ends it.
        signal.setitimer(signal.ITIMER_VIRTUAL, 2 * STALL_S)
        names = (each.f_code.co_filename for each, _ in traceback.walk_stack(frame))
        file = next((name for name in names if name in files), None)
        place = file or machine.get(), loop.now
        seconds = seconds + 1 if place == last and place[0] and not loop.threads.is_waiting else 0
        last = place
        if seconds >= STALL_S:
            fork_server.fail(
                "".join(traceback.format_stack(frame, 4))
                + f"{file or _whose_app()} has let no virtual time pass for {STALL_S} s"
                + ("" if file else _HOW_TO_WAIT)
            )

    faulthandler.register(signal.SIGVTALRM, 2, all_threads=False, chain=True)
    signal.signal(signal.SIGALRM, look)
    signal.setitimer(signal.ITIMER_REAL, 0.001, 1)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def _whose_app() -> str:
    return f"the app of {owner.id}" if isinstance(owner := machine.get(), SimPeer) else "an app"
