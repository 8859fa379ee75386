"""The gravity step where round trips differ: of the nearer neighbours, the one likely quickest.

A neighbour costs its own round trip, plus a typical one for each further hop that it is expected
to add. It adds none if it links to the destination. A key's owner is unknown and lies somewhere
inside the rim, so that is a matter of odds. They fall from about 1 to about 0 as the neighbour's
distance to the key's point on the rim grows from R + 2 to R + 6.
"""

from math import cos, cosh, inf, log, sin, sinh

from overlay.node.routing.neighbors.table import RESPONSIVE, Neighbor, Table

_ODDS_FOR_RIM = 2.0, 6.0
_ODDS_FOR_ADDRESS = 0.0, 1.0
_TIE_BREAK_S = 1e-4
"""For each unit of distance, so that the nearer of two equally quick neighbours wins."""


def quickest_downhill(table: Table, r: float, theta: float, is_address: bool) -> Neighbor | None:
    """None at a local minimum, just as `Table.downhill`."""
    half_sin, half_cos, scale = sin(theta / 2), cos(theta / 2), 2 * sinh(r)
    own, typical_s = table.own, table.typical_latency_s
    sine = own.half_sin * half_cos - own.half_cos * half_sin
    own_distance = cosh(own.r - r) + own.sinh_r * scale * sine * sine
    sure, hopeless = _ODDS_FOR_ADDRESS if is_address else _ODDS_FOR_RIM
    is_outside = not own.record.in_core
    best, least_s = None, inf
    for neighbor in table.neighbors:
        sine = neighbor.half_sin * half_cos - neighbor.half_cos * half_sin
        distance = cosh(neighbor.r - r) + neighbor.sinh_r * scale * sine * sine
        if distance >= own_distance or neighbor.health != RESPONSIVE:
            continue
        excess = log(distance / own.reach)
        miss = min(1.0, max(0.0, (excess - sure) / (hopeless - sure)))
        # To enter the core is progress wherever it happens. Any other miss is a hop wasted.
        added_hops = miss if is_outside and neighbor.record.in_core else 2 * miss
        latency_s = typical_s if neighbor.latency_s is None else neighbor.latency_s
        cost_s = latency_s + added_hops * typical_s + excess * _TIE_BREAK_S
        if cost_s < least_s:
            best, least_s = neighbor, cost_s
    return best
