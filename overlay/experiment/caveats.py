"""What a valid scenario cannot do although it seems to say so."""

from collections.abc import Iterator

from overlay.core.forwarding import ALGORITHMS
from overlay.experiment.scenario import Scenario

_NEEDS = {
    "watchers": "races_per_s",
    "subscribers": "publishes_per_s",
    "announcers": "discovers_per_s",
    "discovers_per_s": "announcers",
    "gets_per_s": "puts_per_s",
}
"""Without the second, the first has nothing to see, or nobody who sees it."""
_CHECKED_BY = {
    "lost_writes": ("puts_per_s",),
    "stale_reads": ("puts_per_s", "gets_per_s"),
    "stale_reads_in_partitions": ("puts_per_s", "gets_per_s"),
    "double_winners": ("races_per_s",),
    "watch_faults": ("races_per_s", "watchers"),
}
_UNDOES = {
    "heal": ("partition", "cut"),
    "thaw": ("freeze",),
    "restart": ("kill", "leave", "churn"),
}


def caveats(scenario: Scenario) -> Iterator[str]:
    workload, topology = scenario.workload, scenario.abilities
    if not scenario.has_apps and all(role.forwarding in ALGORITHMS for role in scenario.roles):
        for name in scenario.params if topology.setting_names is not None else ():
            if name not in (topology.setting_names or ()):
                yield f"params.{name}: the {topology.name} topology has no such setting"
    if workload.zipf is not None and not topology.has_keys:
        yield f"workload.zipf: this does nothing, since the {topology.name} topology has no keys"
    for number, group in enumerate(scenario.groups, 1):
        if group.share and group.share * scenario.peers < 0.5:
            yield f"groups.{number}.share: this takes none of the first {scenario.peers} peers"
    for key, needed in _NEEDS.items():
        if getattr(workload, key) and not getattr(workload, needed):
            yield f"workload.{key}: this tests little without workload.{needed}"
    for expectation in scenario.expectations:
        for needed in _CHECKED_BY.get(expectation.figure, ()):
            if not getattr(workload, needed):
                yield f"expect.{expectation.figure}: this is always 0 without workload.{needed}"
                break
    in_effect: set[str] = set()
    for event in scenario.events:
        name = f"events.{event.number}.{event.action}"
        if (undone := _UNDOES.get(event.action)) is None:
            in_effect.add(event.action)
        elif in_effect.isdisjoint(undone):
            yield f"{name}: this does nothing, since no {undone[0]} is in effect then"
        elif event.amount is None:
            in_effect -= set(undone) - {"churn"}
            if event.action == "heal" and not (topology.merges or topology.needs_map):
                yield (
                    f"{name}: the {topology.name} topology has no way to merge, "
                    "so the sides stay apart "
                    "if the partition has lasted long enough to break their links"
                )
        if event.action == "churn" and not event.duration_s:
            yield f"{name}: this does nothing, since the run ends as it begins"
