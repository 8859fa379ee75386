"""Plays one peer's role in a run, in the simulator and on a real peer alike."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from overlay import strategies
from overlay.app import App, load_app, with_run
from overlay.core.cues import Arrivals, Cue
from overlay.core.errors import InvalidInput
from overlay.core.forwarding import ALGORITHMS
from overlay.core.records import AppStatus
from overlay.node.node import Node
from overlay.run_context import RunContext, log_metric
from overlay.swarm.roles import Cast, Role
from overlay.system.strategy_file import load_strategy

if TYPE_CHECKING:
    from overlay.peer import Peer


class AppHost(Protocol):
    @property
    def app_status(self) -> AppStatus | None: ...


class Participant:
    def __init__(
        self,
        cast: Cast,
        keep: Callable[[str, float], object] = log_metric,
        waits: Callable[[], object] = int,
    ) -> None:
        """`keep` and `waits` are as for `RunContext`."""
        self._role, self._later = cast.role, {role.group: role for role in cast.later}
        params = deepcopy(cast.role.params)
        self._run = RunContext(
            cast.index, cast.role.group, params, keep, waits if cast.is_cued else None
        )
        self._takes_run = False
        self._peer: AppHost
        self._replace_app: Callable[[App], None]
        self._node: Node

    def app(self) -> App | None:
        if self._role.app is None:
            return None
        app = with_run(main := load_app(Path(self._role.app)), self._run)
        self._takes_run = app is not main
        return app

    def attach(self, peer: AppHost, replace_app: Callable[[App], None], node: Node) -> None:
        """Call it before the node has links."""
        self._peer, self._replace_app, self._node = peer, replace_app, node
        if any(role.forwarding not in ALGORITHMS for role in self._later.values()):
            node.host.ask_for_loads()

    def attach_real(self, peer: "Peer") -> None:
        """Call it before the peer starts."""
        from overlay.peer import take_part  # a simulated run needs no aiohttp

        take_part(peer, partial(self.attach, peer), self.cue, self._role.outbound_only)

    def cue(self, cue: Cue) -> Arrivals:
        if cue.group not in (None, self._role.group):
            if cue.group not in self._later:
                raise InvalidInput(f"this peer cannot be in the group {cue.group!r:.80}")
            self._take(self._later[cue.group])
        self._run.note_cue(cue.released)
        status = self._peer.app_status
        is_running = self._takes_run and (status is None or status.state == "running")
        return Arrivals(self._role.app if is_running else None, dict(self._run.arrivals))

    def _take(self, role: Role) -> None:
        old, self._role = self._role, role
        self._run.group, self._run.params = role.group, deepcopy(role.params)
        if (strategy := load_strategy(role.forwarding)) or role.forwarding != old.forwarding:
            self._node.steer_by(strategy or getattr(strategies, role.forwarding), role.params)
        if role.app != old.app and (app := self.app()) is not None:
            self._run.arrivals.clear()
            self._replace_app(app)
