"""What a topology's choice of a next hop looks like, and the paper's algorithms as such a choice.

The default topology's is in `topologies.resilient.next_hop`.
"""

from collections.abc import Callable
from typing import Literal

from msgspec import Struct

from overlay.core.errors import NoRoute
from overlay.core.forwarding import Algorithm, Pressure, gpgf_step, mgf_step, ogf_step
from overlay.core.geometry import cosh_distance
from overlay.core.messages import Forward, Heading, Steering
from overlay.node.routing.neighbors.table import SILENT, Neighbor, Table


class Onward(Struct, gc=False):
    neighbor: Neighbor
    mode: Heading
    pressure: Pressure[str] | None = None
    steering: Steering | None = None


Step = Onward | Literal["here", "wait", "discard"]
NextHop = Callable[[Forward, Neighbor | None], Step]
"""Takes a message that does not bear this peer's id, and the neighbour that it came from.

It raises `PeerNotFound` or `NoRoute` when the message ends here undelivered.
"""


def greedy_next_hop(
    table: Table,
    algorithm: Algorithm,
    frame: Forward,
    previous: Neighbor | None,
    trusts_silent: bool = True,
) -> Step:
    """Take a step of one of the paper's algorithms, with nothing added.

    If it `trusts_silent`, a message waits at the link to its destination even if that is silent.
    """
    # Only a silent neighbour is avoided, so that a busy machine does not change the paths.
    trusted = frame.target if trusts_silent else None
    usable = [n for n in table.neighbors if n.health != SILENT or n.id == trusted]
    ids, pressure = [neighbor.id for neighbor in usable], None
    own, *theirs = (
        cosh_distance(site.r, site.record.theta, frame.r, frame.theta)
        for site in (table.own, *usable)
    )
    if algorithm == "ogf":
        chosen = ogf_step(own, frame.target, ids, theirs)
    elif algorithm == "mgf":
        chosen = mgf_step(previous.id if previous else None, frame.target, ids, theirs)
    else:
        chosen, pressure = gpgf_step(table.id, own, frame.target, ids, theirs, pressure_of(frame))
    if chosen is None:
        raise NoRoute(
            f"{algorithm.upper()} dropped the message at {table.id}, "
            f"a local minimum {frame.hops} hops from its source"
        )
    return Onward(usable[ids.index(chosen)], "pressure" if pressure else "gravity", pressure)


def pressure_of(frame: Forward) -> Pressure[str] | None:
    return Pressure(frame.minimum, dict(frame.visits or {})) if frame.mode == "pressure" else None
