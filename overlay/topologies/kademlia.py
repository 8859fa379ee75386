"""Kademlia, after Maymounkov and Mazières, IPTPS 2002.

A key belongs to the peer whose position is nearest to it by XOR. A lookup is iterative and goes in
rounds. It has a bucket for each bit, and a cache of replacements for each bucket.
"""

import asyncio
from heapq import nsmallest
from typing import Annotated

from msgspec import Meta, Struct

from overlay import BaseTopology, LocalNode, OverlayError, PeerRecord, Unreachable, remote

BITS = 64


class Bucket:
    def __init__(self) -> None:
        self.contacts: dict[str, PeerRecord] = {}
        self.replacements: dict[str, PeerRecord] = {}
        """In both, the one that was seen longest ago comes first."""
        self.used_at = 0.0


class Kademlia(BaseTopology):
    class Settings(Struct):
        k: Annotated[int, Meta(ge=1, le=256)] = 20
        alpha: Annotated[int, Meta(ge=1, le=256)] = 3
        refresh_s: Annotated[float, Meta(ge=1)] = 3600.0
        """A bucket that no lookup has used for this long is refreshed."""
        query_timeout_s: Annotated[float, Meta(gt=0, le=3600)] = 3.0
        widen_early: bool = False
        """Ask all k once a round finds no new nearest peer, as the paper words it. By default it
        must find none of the k nearest, as in the `kademlia` package."""

    settings: Settings
    joins_concurrently = True
    idle_link_s = 600.0

    def __init__(self, node: LocalNode) -> None:
        super().__init__(node)
        self.buckets: dict[int, Bucket] = {}

    @staticmethod
    def claim(peer: int, key: int) -> int:
        return peer ^ key

    async def join(self, contact: PeerRecord | None) -> None:
        if contact is not None:
            self.note_seen(contact)
            await self.locate(self.node.position)
            if not self.nearest(self.node.position):
                raise Unreachable(f"the contact at {contact.address} does not answer")
            await self.refresh(older_than_s=0.0)
        refresh_s = self.settings.refresh_s
        self.node.every(refresh_s / 10, lambda: self.refresh(refresh_s))

    async def locate(self, position: int) -> list[PeerRecord]:
        """Ask α of the k nearest at a time, or all of them after a round that brings no news."""

        def gap(peer: PeerRecord) -> int:
            return peer.position ^ position

        self.bucket_of(position).used_at = self.node.now()
        known = {peer.id: peer for peer in self.nearest(position)[: self.settings.alpha]}
        asked, best, rounds = {self.node.id}, self.node.record, list[PeerRecord]()
        k, watched = self.settings.k, list[PeerRecord]()
        while gap(best) or best.id == self.node.id:  # A peer that is sought ends the search.
            shortlist = nsmallest(k, known.values(), key=gap)
            before, watched = watched, shortlist[: 1 if self.settings.widen_early else k]
            width = k if watched == before else self.settings.alpha
            if not (batch := [peer for peer in shortlist if peer.id not in asked][:width]):
                break
            answers = await asyncio.gather(*(self.query(peer, position) for peer in batch))
            asked.update(peer.id for peer in batch)
            for peer, found in zip(batch, answers, strict=True):
                if found is None:
                    del known[peer.id]
                    found = self.nearest(position)  # in its place, the next ones from the buckets
                else:
                    best = min(best, peer, key=gap)
                known.update((each.id, each) for each in found if each.id not in asked)
            rounds.append(best)
        return rounds

    def lost(self, peer: PeerRecord) -> None:
        bucket = self.bucket_of(peer.position)
        bucket.replacements.pop(peer.id, None)
        if bucket.contacts.pop(peer.id, None) and bucket.replacements:
            peer_id, newest = bucket.replacements.popitem()
            bucket.contacts[peer_id] = newest

    @remote
    def find_node(self, sender: PeerRecord, position: int) -> list[PeerRecord]:
        found = self.nearest(position, without=sender.id)
        self.note_seen(sender)
        return found

    async def query(self, peer: PeerRecord, position: int) -> list[PeerRecord] | None:
        try:
            timeout = self.settings.query_timeout_s
            found = await self.node.call(peer, self.find_node, position, timeout=timeout)
        except OverlayError:
            self.lost(peer)
            return None
        self.note_seen(peer)
        return found

    async def refresh(self, older_than_s: float) -> None:
        """Look up a random position in each idle bucket, from the nearest contact's outwards."""
        node = self.node
        first = min((bit for bit, each in self.buckets.items() if each.contacts), default=BITS)
        for bit in range(first, BITS):
            position = node.position ^ (1 << bit | node.rng.getrandbits(bit))
            if node.now() - self.bucket_of(position).used_at >= older_than_s:
                await self.locate(position)

    def note_seen(self, peer: PeerRecord) -> None:
        """A full bucket keeps its old contacts. The newcomer waits for one of them to fail."""
        bucket, k = self.bucket_of(peer.position), self.settings.k
        has_room = bucket.contacts.pop(peer.id, None) or len(bucket.contacts) < k
        bucket.replacements.pop(peer.id, None)
        (bucket.contacts if has_room else bucket.replacements)[peer.id] = peer
        if len(bucket.replacements) > k:
            del bucket.replacements[next(iter(bucket.replacements))]

    def nearest(self, position: int, without: str = "") -> list[PeerRecord]:
        """The k contacts nearest to a position. Each bucket lies wholly before or after another."""
        own, found = self.node.position ^ position, list[PeerRecord]()
        for bit in sorted(self.buckets, key=lambda bit: (own ^ 1 << bit) >> bit << bit):
            if len(found) >= self.settings.k:
                break
            contacts = (p for p in self.buckets[bit].contacts.values() if p.id != without)
            found += sorted(contacts, key=lambda peer: peer.position ^ position)
        return found[: self.settings.k]

    def bucket_of(self, position: int) -> Bucket:
        bit = max(0, (position ^ self.node.position).bit_length() - 1)
        if bit not in self.buckets:
            self.buckets[bit] = Bucket()
        return self.buckets[bit]
