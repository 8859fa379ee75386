"""Chord, after Stoica and others, IEEE/ACM Transactions on Networking 11 (2003).

A key belongs to the first peer at or after its position. Lookups are recursive, and use the
successor list as well as the fingers. One thing is added to the paper: a peer that takes a new
predecessor tells the old one to stabilise at once, so that a join need not wait for a period.
"""

from typing import Annotated

from msgspec import Meta, Struct

from overlay import BaseTopology, LastHop, LocalNode, NotRunning, PeerRecord, Transit, remote

BITS = 64


def clockwise(start: int, end: int) -> int:
    return (end - start) % (1 << BITS)


class Chord(BaseTopology):
    class Settings(Struct):
        successors: Annotated[int, Meta(ge=1, le=256)] = 8
        stabilize_s: Annotated[float, Meta(ge=0.01)] = 5.0
        """In each period a peer asks its successor for news, and looks up one finger."""

    settings: Settings
    joins_concurrently = True

    def __init__(self, node: LocalNode) -> None:
        super().__init__(node)
        self.predecessor: PeerRecord | None = None
        self.successors: list[PeerRecord] = []
        self.fingers: dict[int, PeerRecord] = {}
        """By their bit: the successor of this peer's position plus 2 to that power."""
        self.next_bit = BITS - 1
        self.has_joined = self.is_confirmed = False

    @staticmethod
    def claim(peer: int, key: int) -> int:
        return clockwise(key, peer)

    @classmethod
    def distance(cls, peer: int, key: int) -> int:
        return clockwise(peer, key)

    @property
    def settled(self) -> bool:
        return not self.successors or (self.is_confirmed and self.predecessor is not None)

    async def join(self, contact: PeerRecord | None) -> None:
        if contact is not None:
            successor = await self.node.call(contact, self.find_successor, self.node.position + 1)
            self.adopt([successor])
            self.has_joined = True
            await self.stabilize()
            while await self.fix_finger():
                pass
        self.has_joined = True
        self.node.every(self.settings.stabilize_s, self.stabilize)
        self.node.every(self.settings.stabilize_s, self.fix_finger)

    def next_hop(self, message: Transit) -> PeerRecord | LastHop | None:
        self.require_joined()
        ahead, before = self.offset(message.position), self.predecessor
        if not (ahead and self.successors) or (before and ahead > self.offset(before.position)):
            return self.node.record
        if ahead <= self.offset(self.successors[0].position):
            return LastHop(self.successors[0])
        known = (*self.successors, *self.fingers.values())
        return min(known, key=lambda peer: clockwise(peer.position, message.position))

    def lost(self, peer: PeerRecord) -> None:
        if self.predecessor and self.predecessor.id == peer.id:
            self.predecessor = None
        self.fingers = {bit: each for bit, each in self.fingers.items() if each.id != peer.id}
        was_next = self.successors and self.successors[0].id == peer.id
        left = [each for each in self.successors if each.id != peer.id]
        self.adopt(left or self.any_known())
        if was_next:
            self.is_confirmed = False
            self.node.spawn(self.stabilize())

    @remote
    async def find_successor(self, sender: PeerRecord, position: int) -> PeerRecord:
        return await self.node.find(position)

    @remote
    def notify(self, sender: PeerRecord) -> tuple[PeerRecord, list[PeerRecord]]:
        """Consider the sender as the predecessor. Returns the predecessor and the successors."""
        self.require_joined()
        old = self.predecessor
        if old is None or self.offset(sender.position) > self.offset(old.position):
            old, self.predecessor = self.predecessor, sender
            self.adopt(self.successors or [sender])
            if old is None and self.is_confirmed:
                return sender, self.successors
            self.node.call(old or self.node.record, self.restabilize)
        return self.predecessor or sender, self.successors

    @remote
    def restabilize(self, sender: PeerRecord) -> None:
        self.is_confirmed = False
        self.node.spawn(self.stabilize())

    async def stabilize(self) -> None:
        """Notify the successor, and go on to its predecessor if that lies between the two."""
        while self.successors:
            successor = self.successors[0]
            between, following = await self.node.call(successor, self.notify)
            if self.successors[:1] != [successor]:
                return
            self.is_confirmed = between.id == self.node.id
            is_nearer = 0 < self.offset(between.position) < self.offset(successor.position)
            self.adopt([between, successor, *following] if is_nearer else [successor, *following])
            if not is_nearer:
                return

    async def fix_finger(self) -> bool:
        """Refresh one finger, the longest first. False when the rest would be the successor."""
        bit = self.next_bit
        if not self.successors or 1 << bit <= self.offset(self.successors[0].position):
            self.fingers = {each: peer for each, peer in self.fingers.items() if each > bit}
            self.next_bit = BITS - 1
            return False
        self.next_bit -= 1
        finger = await self.node.find(self.node.position + (1 << bit))
        self.fingers.pop(bit, None)
        if finger.id != self.node.id:
            self.fingers[bit] = finger
        self.adopt(self.successors)
        return True

    def adopt(self, successors: list[PeerRecord]) -> None:
        """Take a list of successors, up to where it comes round to this peer."""
        self.successors = []
        for peer in successors[: self.settings.successors]:
            last = self.offset(self.successors[-1].position) if self.successors else 0
            if self.offset(peer.position) <= last:
                break
            self.successors.append(peer)
        before = [self.predecessor] if self.predecessor else []
        self.node.keep([*self.successors, *self.fingers.values(), *before])

    def any_known(self) -> list[PeerRecord]:
        """The nearest peer ahead, from which stabilisation finds the way back."""
        known = filter(None, (*self.fingers.values(), self.predecessor))
        return sorted(known, key=lambda peer: self.offset(peer.position))[:1]

    def offset(self, position: int) -> int:
        return clockwise(self.node.position, position)

    def require_joined(self) -> None:
        if not self.has_joined:
            raise NotRunning(f"{self.node.id} has not found its successor yet")
