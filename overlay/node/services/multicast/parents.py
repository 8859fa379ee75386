"""The choice of a parent. It depends on the peer and the name alone, never on who came before."""

from collections.abc import Collection
from typing import NamedTuple

from overlay.core.geometry import cosh_distance
from overlay.core.link_rule import Site
from overlay.core.messages import TREES
from overlay.core.ring import claim, separation, theta_of
from overlay.node.routing.interface import NEAR_GAPS, RESPONSIVE, Neighbor, Table

_RIM = 60.0
"""Peers differ on where the rim is. All must rank distances alike, so the name lies far outside."""


class Uplink(NamedTuple):
    parent: Neighbor
    by_ring: bool


def choose_parent(
    table: Table, position: int, by_ring: bool, unwilling: Collection[Neighbor] = ()
) -> Uplink | None:
    """The gravity step, or near the owner and at a local minimum, the step along the ring."""
    usable = [
        n
        for n in table.neighbors
        if n.health == RESPONSIVE and TREES in n.features and n not in unwilling
    ]
    if not usable:
        return None
    along = Uplink(min(usable, key=lambda n: claim(n.id, position)), True)
    is_near = separation(along.parent.position, position) < NEAR_GAPS * table.mean_gap
    choices = [along]
    if not (by_ring or table.ring_spans(position)):
        down = Uplink(min(usable, key=lambda n: _distance(n, position)), False)
        choices = [along, down] if is_near else [down, along]
    return next((each for each in choices if leads_nearer(table, position, each)), None)


def leads_nearer(table: Table, position: int, uplink: Uplink) -> bool:
    if uplink.by_ring:
        return claim(uplink.parent.id, position) < claim(table.id, position)
    return _distance(uplink.parent, position) < _distance(table.own, position)


def _distance(site: Site, position: int) -> float:
    return cosh_distance(site.r, site.record.theta, _RIM, theta_of(position))
