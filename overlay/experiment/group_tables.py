"""Reads the `[[groups]]` of a scenario file."""

from dataclasses import fields

from msgspec.structs import replace

from overlay.core.conditions import Conditions
from overlay.core.errors import InvalidInput
from overlay.core.limits import Limits
from overlay.core.params import checked_params
from overlay.core.units import parse_bandwidth, parse_share
from overlay.experiment.event_tables import amount_of
from overlay.experiment.inputs import InputFiles
from overlay.experiment.toml_table import ScenarioError, Table, text, whole_number
from overlay.swarm.roles import Group, Role

_SIZES = "share", "count", "hubs"
_KEYS = "name", *_SIZES, "app", "forwarding", "params", "limits", "outbound_only", "peer_bandwidth"
_LIMITS = [each.name for each in fields(Limits)]


def read_groups(values: object, usual: Role, peers: int, files: InputFiles) -> tuple[Group, ...]:
    if not isinstance(values, list):
        raise ScenarioError("groups: begin each group with a line [[groups]]")
    groups, taken = list[Group](), 0.0
    for number, each in enumerate(values, 1):
        table = Table(f"groups.{number}", each, _KEYS)
        group = _sized(table, _role(table, usual, files), peers)
        if any(other.role.group == group.role.group for other in groups):
            raise table.error("name", "an earlier group has this name")
        taken += (group.share or 0) * peers + (group.count or 0) + (group.hubs or 0)
        if taken > peers + 1e-6:
            size = next(key for key in _SIZES if key in table.values)
            raise table.error(size, f"the groups take {taken:g} of the {peers} peers")
        groups.append(group)
    return tuple(groups)


def _role(table: Table, usual: Role, files: InputFiles) -> Role:
    limits = table.table("limits", _LIMITS)
    return replace(
        usual,
        group=table.require("name", text),
        app=table.get("app", lambda name: str(files.app(text(name))), usual.app),
        forwarding=table.get("forwarding", lambda n: files.forwarding(text(n)), usual.forwarding),
        params=usual.params | table.get("params", checked_params, {}),
        limits={name: limits.require(name, whole_number(1, 1 << 62)) for name in limits.values},
        outbound_only=table.get("outbound_only", _truth, False),
        peer_bandwidth_bps=table.get("peer_bandwidth", _bandwidth, None),
    )


def _sized(table: Table, role: Role, peers: int) -> Group:
    if sum(key in table.values for key in _SIZES) != 1:
        raise table.error("name", f"a group needs exactly one of {', '.join(_SIZES)} beside it")
    if "hubs" not in table.values:
        count = table.get("count", whole_number(0, peers), None)
        return Group(role, table.get("share", _share, None), count)
    for key in ("limits", "outbound_only"):
        if table.values.get(key):
            raise table.error(key, "a peer needs this as it starts, before the hubs are known")
    is_none = table.values["hubs"] in (0, "0%")
    return Group(role, hubs=0 if is_none else table.require("hubs", amount_of).of(peers))


def _share(value: object) -> float:
    if not 0 <= (share := parse_share(value)) <= 1:
        raise InvalidInput(f"expected a share from 0% to 100%, not {value!r}")
    return share


def _bandwidth(value: object) -> float:
    return Conditions(peer_bandwidth_bps=parse_bandwidth(value)).peer_bandwidth_bps


def _truth(value: object) -> bool:
    if not isinstance(value, bool):
        raise InvalidInput(f"expected true or false, not {value!r}")
    return value
