"""Gives each request to the protocol that is in charge of its key, and starts the old one."""

from collections.abc import Callable
from functools import partial

from overlay.core.arcs import WHOLE
from overlay.core.coordination import CONDITIONAL_WRITE
from overlay.core.entries import PUT, RESERVED_PREFIX, Entry, stamp_of
from overlay.core.errors import Conflict, TooLarge, Unavailable, Unsupported
from overlay.core.messages import Forward, encode
from overlay.core.versions import split_version, version_of
from overlay.core.writes import Applied, TooOld, new_stamp, recalled, remembering
from overlay.node.routing.interface import Answer, Neighbor, Responder, Routing
from overlay.node.services.store.going_on import GoingOn
from overlay.node.services.store.legacy.protocol import LegacyProtocol
from overlay.node.services.store.owner import Owner
from overlay.node.services.store.placement import Placement
from overlay.node.services.store.replica import Replica
from overlay.node.services.store.reviews import Reviews
from overlay.node.services.store.term import CHANGING

_REPLICA_SERVICES = "copy", "ask", "digest", "push", "pull", "vouch", "spread"


class Bridge:
    def __init__(
        self,
        routing: Routing,
        placement: Placement,
        replica: Replica,
        owner: Owner,
        reviews: Reviews,
        make: Callable[[], LegacyProtocol],
    ) -> None:
        self._placement = placement
        self._replica = replica
        self._owner = owner
        self._reviews = reviews
        self._make = make
        self._legacy: LegacyProtocol | None = None
        self._is_started = self._claims_history = False
        routing.linked.append(self._linked)
        reviews.unsupported = self._hand_off
        serve, at_owner = routing.serve, self._at_owner
        serve("get", partial(at_owner, owner.get), for_users=True)
        serve("get-entry", partial(at_owner, owner.get_entry), for_callers=True)
        serve("put", partial(at_owner, self._put), perishable=True, for_users=True)
        conditional_write = partial(at_owner, self._compare_and_set)
        serve("compare-and-set", conditional_write, perishable=True, for_callers=True)
        serve("estate", partial(at_owner, _refuse))
        write, final = partial(at_owner, owner.write), (Conflict, TooOld, TooLarge)
        serve("write", write, perishable=True, for_users=True, final_refusals=final)
        for name in _REPLICA_SERVICES:
            serve(name, self._at_replica, perishable=name in ("copy", "push"))

    async def start(self, claims_history: bool) -> None:
        """Catch up. A peer that `claims_history` is the first back from an outage, with no view."""
        self._claims_history = claims_history
        if self._legacy is not None:
            await self._legacy.catch_up()
        self._is_started = True
        if self._legacy is not None:
            self._legacy.start()

    async def leave(self) -> None:
        if self._legacy is not None:
            await self._legacy.leave()

    def note_partition(self, going_on: GoingOn) -> None:
        """Announce that the old protocol goes on without the missing peers, if it has keys."""
        if self._legacy is not None and self._legacy.history:
            going_on.announce([])

    def _woken(self) -> LegacyProtocol:
        if self._legacy is None:
            self._legacy = legacy = self._make()
            legacy.is_in_charge = lambda: self._placement.layout.is_mixed
            self._replica.legacy_history = lambda: legacy.history
            self._replica.accepted.append(legacy.give_way)
            self._reviews.legacy_history = legacy.history_by_owner
            legacy.gained.append(lambda _: self._reviews.offer_soon())
            if self._claims_history:
                legacy.claim_viewless(WHOLE)
            if self._is_started:
                legacy.start()
        return self._legacy

    def _linked(self, neighbor: Neighbor) -> None:
        if not neighbor.store_instance:
            self._woken()

    def _hand_off(self) -> None:
        self._woken().hand_off()

    def _at_owner(self, by_views: Responder, request: Forward) -> Answer:
        if not self._placement.layout.is_mixed:
            return by_views(request)
        legacy = self._woken()
        return (legacy.serve_as_owner if request.service in legacy.services else _refuse)(request)

    def _at_replica(self, request: Forward) -> Answer:
        return self._woken().services[request.service](request)

    async def _put(self, request: Forward) -> bytes:
        """A write with its caller's version, at an owner that keeps views.

        One in another writer's name has won under an arbiter that is in charge no more. It must not
        count as stored if the views have let another write replace the same version.
        """
        put = PUT.decode(request.payload)
        new = put.entry
        if (
            not put.final
            or new.stamp.writer == request.origin
            or new.key.startswith(RESERVED_PREFIX)
        ):
            return await self._owner.put(request)

        def change(entry: Entry | None) -> Applied:
            if (
                entry is not None
                and entry.recent
                and entry.stamp.rank.version != new.stamp.rank.version
            ):
                return entry, Unavailable(CHANGING)
            is_newer = entry is None or entry.stamp.rank.version < new.stamp.rank.version
            return new if is_newer else entry, encode(0)

        return await self._owner.submit(request, new.key, change, False, len(new.value))

    async def _compare_and_set(self, request: Forward) -> bytes:
        """An old caller's conditional write, at an owner that keeps views."""
        write = CONDITIONAL_WRITE.decode(request.payload)
        proposal, write_id = write.proposal, write.proposal.version[-8:]
        counter, writer = split_version(proposal.version)

        def change(entry: Entry | None) -> Applied:
            version, recent = version_of(stamp_of(entry)), entry.recent if entry else b""
            if version == proposal.version or recalled(recent, write_id) is not None:
                return entry, encode(True)
            if version > write.base:
                # Such versions share their counter, so the floor alone says too little.
                is_remembered = recalled(recent, write.base[-8:]) is not None
                is_sure = is_remembered or int.from_bytes(recent[:8]) < counter
                return entry, encode(False if is_sure else None)
            stamp = new_stamp(counter, writer, proposal.value is None, proposal.ttl_s)
            recent = remembering(recent, write_id, counter)
            return Entry(write.key, stamp, proposal.value or b"", recent), encode(True)

        return await self._owner.submit(
            request, write.key, change, False, len(proposal.value or b"")
        )


async def _refuse(request: Forward) -> bytes:
    raise Unsupported(f"this key's replicas do not use {request.service!r}")
