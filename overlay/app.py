"""Apps: a user's `async def main(peer)`, which runs on every peer."""

import asyncio
import logging
import signal
import sys
from collections.abc import Awaitable, Callable
from contextvars import Context, ContextVar
from functools import partial
from importlib.machinery import PathFinder
from inspect import iscoroutinefunction, signature
from pathlib import Path
from typing import Any

import msgspec

from overlay.core.errors import AppError, NotRunning, OverlayError
from overlay.core.records import AppStatus, Message
from overlay.run_context import RunContext
from overlay.system.tasks import start_task
from overlay.system.user_code import import_root as import_root
from overlay.system.user_code import load_module, summary, takes

App = Callable[..., Awaitable[object]]
"""It takes an object with the public interface of `Peer`, and may take a `RunContext` too."""

_STOP_S = 1.0
_IMPORT_S = 120

_caller: ContextVar["RunningApp | None"] = ContextVar("caller", default=None)
"""The app whose code is running, in `main` or in a task that it has started."""

log = logging.getLogger(__name__)


async def echo(message: Message) -> bytes:
    """Reply with the payload. Every peer of a command or of the simulator serves this."""
    return message.payload


def find_app(name: str, folder: Path = Path()) -> Path:
    """The absolute path of an app that is given as a file, or as the name of a module."""
    if (folder / name).is_file():
        return (folder / name).absolute()
    if not name.endswith(".py") and all(part.isidentifier() for part in name.split(".")):
        places, origin = [str(folder.absolute()), *sys.path], None
        for part in name.split("."):
            spec = PathFinder.find_spec(part, places)
            places = list(spec.submodule_search_locations or ()) if spec else []
            origin = spec.origin if spec else None
        if origin is not None:
            return Path(origin).absolute()
    raise AppError(f"there is no app {name!r}: give a Python file, or the name of a module")


def load_app(path: Path) -> App:
    """Run the file afresh, so that peers in one process do not share its global variables."""
    main: App | None = getattr(load_module(path, "app", AppError), "main", None)
    if main is None or not iscoroutinefunction(main) or not (takes(main, 1) or takes(main, 2)):
        raise AppError(f"the app {path} must define `async def main(peer)`, or `main(peer, run)`")
    return main


def with_run(main: App, run: RunContext) -> App:
    """The app as a function of its peer alone.

    A second parameter that has a default is left to that, unless it is called `run`.
    """
    if takes(main, 1) and not (takes(main, 2) and "run" in signature(main).parameters):
        return main
    return lambda peer: main(peer, run)


def check_app(path: Path) -> None:
    """Raise `AppError` unless the app can be loaded. None of it runs in this process."""
    from overlay.system.fork_server import ForkServer  # a peer has no use for it

    try:
        with ForkServer(f"the import of the app {path}") as server:
            server.call(partial(_load_in_time, path))
    except OverlayError as error:
        failure = AppError(str(error))
        failure.__notes__ = getattr(error, "__notes__", [])
        raise failure from None


def _load_in_time(path: Path, _: object) -> None:
    def give_up(*_: object) -> None:
        raise TimeoutError(f"it was still running after {_IMPORT_S} s")

    if hasattr(signal, "alarm"):
        signal.signal(signal.SIGALRM, give_up)
        signal.alarm(_IMPORT_S)
    load_app(path)


class RunningApp:
    """One peer's app. Its peer goes on serving after it has returned or raised."""

    def __init__(
        self,
        main: App,
        peer: Any,
        began: Callable[[], object],
        failed: Callable[[str], object] = lambda _: None,
    ) -> None:
        """Start `main`. `began` is called at its first await, and `failed` with its error."""
        self.status = AppStatus("running")
        self._peer_id: str = peer.id
        self._failed = failed
        self._excused: tuple[type[BaseException], ...] = ()
        """What it may raise because its peer is stopping."""
        self._stops_its_peer = False
        self.task = start_task(self._run(main, peer))
        asyncio.get_running_loop().call_soon(began)

    def cancel(self, excused: type[BaseException] = BaseException) -> None:
        """Cancel the app, since its peer is stopping.

        If that is its own doing, it has a moment to return or to raise.
        """
        if self._excused:
            return
        self._stops_its_peer = _caller.get() is self
        if self._stops_its_peer:
            self._excused = (asyncio.CancelledError, NotRunning)
            Context().run(lambda: self.task.get_loop().call_later(_STOP_S, self.task.cancel))
        else:
            self._excused = (asyncio.CancelledError, excused)
            self.task.cancel()

    async def stop(self) -> None:
        """Cancel the app, and give its clean-up a moment while the peer can still make calls."""
        self.cancel(OverlayError)
        if not self._stops_its_peer:
            await asyncio.wait([self.task], timeout=_STOP_S)

    async def _run(self, main: App, peer: Any) -> None:
        _caller.set(self)
        try:
            result = await with_run(main, RunContext())(peer)
        except (KeyboardInterrupt, GeneratorExit):
            raise
        except self._excused:
            pass
        except BaseException as error:
            self.status = AppStatus("failed", error=(text := summary(error)))
            self._failed(text)
            fields = {"app_error": text}
            log.exception("the app of %s raised %s", self._peer_id, text, extra=fields)
        else:
            self.status = AppStatus("returned", result=_as_json(result))


def _as_json(result: object) -> Any:
    try:
        return msgspec.json.decode(msgspec.json.encode(result, enc_hook=_plain))
    except (TypeError, ValueError, RecursionError, msgspec.MsgspecError):
        return repr(result)


def _plain(value: Any) -> object:
    """Turn what JSON cannot hold into what it can. numpy's numbers and arrays have `tolist`."""
    return value.tolist() if hasattr(value, "tolist") else repr(value)
