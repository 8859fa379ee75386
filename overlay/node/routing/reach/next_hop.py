"""The next hop where an access link is involved. All else is left to the topology."""

from overlay.core.errors import NoRoute, PeerNotFound
from overlay.core.messages import USERS_SERVICES, Forward
from overlay.node.routing.forwarding.next_hop import NextHop, Step
from overlay.node.routing.neighbors.table import Neighbor, Table


class AccessNextHop:
    def __init__(self, table: Table, ring: NextHop) -> None:
        self._table = table
        self._ring = ring

    def step(self, frame: Forward, previous: Neighbor | None) -> Step:
        table = self._table
        if table.is_outbound_only:
            if previous is None or previous.is_access:
                return self._from_outside(frame, previous)
        elif table.access and frame.target not in table:
            attached = table.access.get(frame.target)
            if attached is not None:
                return attached, "ring", None
        try:
            return self._ring.step(frame, previous)
        except PeerNotFound:
            if frame.service in USERS_SERVICES:
                return "here"  # The peer may be listed as an outbound-only one.
            raise

    def _from_outside(self, frame: Forward, previous: Neighbor | None) -> Step:
        table = self._table
        if previous is not None:
            raise NoRoute(f"{table.id} is outbound-only, and relays nothing")
        # It has neighbours only while it is joining in full.
        next_hop = table.get(frame.target) or next(iter(table.gateways), None)
        return "wait" if next_hop is None else (next_hop, "gravity", None)
