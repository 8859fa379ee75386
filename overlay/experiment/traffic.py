"""Adds up what each peer of a run relays and sends, from the counters that the censuses read."""

from collections.abc import Mapping

from overlay.experiment.recording import PeerLoad, Recording
from overlay.experiment.testbeds import Counts, Observation

_NOTHING = Counts(0, 0, 0)


class TrafficLedger:
    """A peer's counters end with it, so what it did after its last census is not counted."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self._counts: dict[str, Counts] = {}
        self._time_s: float | None = None

    def note(self, time_s: float, seen: Mapping[str, Observation]) -> None:
        recording, is_first = self._recording, self._time_s is None
        recording.peer_seconds += len(seen) * (time_s - (self._time_s or 0.0))
        self._time_s = time_s
        for peer_id, each in seen.items():
            before = each.counts if is_first else self._counts.get(peer_id, _NOTHING)
            self._counts[peer_id] = now = each.counts
            if (load := recording.loads.get(peer_id)) is None:
                load = recording.loads[peer_id] = PeerLoad()
            load.links = each.links
            load.relayed += now.relayed - before.relayed
            load.workload_bytes += now.workload_bytes - before.workload_bytes
            load.upkeep_bytes += now.upkeep_bytes - before.upkeep_bytes

    def note_restart(self, peer_id: str) -> None:
        self._counts.pop(peer_id, None)
