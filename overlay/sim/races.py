"""A workload of nothing but racing conditional writes, and watches of their keys."""

from collections.abc import Coroutine
from math import inf
from typing import Any

from overlay.core.coordination_history import ConditionalCall
from overlay.core.register import Operation
from overlay.sim.network import SimPeer
from overlay.sim.workload import RACERS, Workload


class Races(Workload):
    """Starts a race about once a second. `coordination` lists the writes too."""

    _hot_keys = b"kept", b"deleted", b"leased"
    _step_s = 1.0

    def _draw_call(self, live: list[SimPeer], key: bytes) -> Coroutine[Any, Any, object]:
        return self._race(self._rng.choices(live, k=RACERS), key)

    async def _write(self, peer: SimPeer, write: Operation) -> None:
        call = ConditionalCall(write.key, write.value, write.expected, write.began_s, write.ttl_s)
        self.coordination.calls.append(call)
        await super()._write(peer, write)
        if write.ended_s < inf:
            call.outcome = "conflict" if write.conflict else "won"
            call.ended_s, call.version = write.ended_s, write.version
