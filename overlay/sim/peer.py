"""A simulated peer with the public interface of `Peer`, so that programs run in virtual time."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from functools import cached_property
from typing import Self

from overlay.app import App, RunningApp
from overlay.core.errors import InvalidInput, NotRunning
from overlay.core.records import AppStatus, Message
from overlay.node.arguments import check_handler, checked_ids
from overlay.node.node import Node
from overlay.node.services.privacy.service import ConnectionHandler
from overlay.node.services.requests.service import Handler
from overlay.peer_interface import PeerInterface
from overlay.sim.clock import SimClock
from overlay.sim.loop import machine


class SimulatedPeer(PeerInterface):
    """It has no HTTP API. Its app's tasks and timers freeze and end with its machine."""

    api_token = None

    def __init__(
        self,
        node: Node,
        clock: SimClock,
        leave: Callable[[], None],
        crash: Callable[[], None],
        app_failed: Callable[[str], object] = lambda _: None,
    ) -> None:
        self._app_failed = app_failed
        self._loop = clock.loop
        self._node = node
        self._clock = clock
        self._leave = leave
        self._crash = crash
        self._app: RunningApp | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def __repr__(self) -> str:
        return f"<SimulatedPeer {self.id} at {self.address}>"

    def __hash__(self) -> int:
        """Hash the id, so that a set of peers has the same order in each run."""
        return hash(self.id)

    @property
    def id(self) -> str:
        return self._node.id

    @property
    def app_status(self) -> AppStatus | None:
        return self._app.status if self._app else None

    def handle(self, name: str, handler: Handler, *, private: bool = False) -> None:
        check_handler(handler)

        def on_this_machine(message: Message) -> object:
            machine.set(self._clock)
            return handler(message)

        self._node.handle(name, on_this_machine, private=private)  # type: ignore[arg-type]

    def handle_connection(
        self, name: str, serve: ConnectionHandler, *, allow: str | Iterable[str] | None = None
    ) -> None:
        check_handler(serve)

        def on_this_machine(
            reader: asyncio.StreamReader, writer: asyncio.StreamWriter
        ) -> Awaitable[None]:
            machine.set(self._clock)
            return serve(reader, writer)

        self._node.handle_connection(name, on_this_machine, checked_ids(allow))

    async def start(self) -> None:
        raise InvalidInput("a simulated peer is started by its simulation")

    def drain(self) -> None:
        """Do nothing, since there is no load balancer to tell."""

    async def close(self) -> None:
        if self._clock.running:
            self._stop(self._leave)
            await self._closed.wait()

    async def abort(self) -> None:
        if self._clock.running:
            self._stop(self._crash)

    async def wait_closed(self) -> None:
        if self._clock.running:
            self._checked_node()
            await self._closed.wait()
        if self._node.failure is not None:
            raise self._node.failure

    def start_app(self, app: App) -> None:
        """Start the app on this machine. The simulation calls it once the peer has joined."""
        token = machine.set(self._clock)
        self._app = RunningApp(app, self, self._node.release_requests, self._app_failed)
        machine.reset(token)

    def replace_app(self, app: App) -> None:
        """Cancel the app, if there is one, and start this in its place."""
        if self._app is not None:
            self._app.cancel()
        self.start_app(app)

    async def stop_app(self) -> None:
        """Stop the app. The simulation calls it as the peer begins to leave."""
        if self._app is not None:
            await self._app.stop()

    def note_ended(self) -> None:
        """Cancel the machine's tasks. The simulation calls it when the process is gone."""
        if self._app is not None:
            self._app.cancel()
        for task in list(self._clock.tasks):
            if self._app is None or task is not self._app.task:
                task.cancel()
        self._closed.set()

    @cached_property
    def _closed(self) -> asyncio.Event:
        return asyncio.Event()

    def _stop(self, end: Callable[[], None]) -> None:
        self._checked_node()
        if self._app is not None and machine.get() is self._clock:
            self._app.cancel()
        end()

    def _checked_node(self) -> Node:
        if self._loop.is_closed():
            raise NotRunning("the peer's simulation has ended")
        if asyncio._get_running_loop() not in (self._loop, None):
            raise InvalidInput(
                "the peer belongs to a simulation's event loop; pass the call to simulation.run()"
            )
        return self._node

    def _started(self) -> Node:
        return self._node
