"""A topology: a ring on which each peer also links to a few random others, as in a small world.

It is short because it is fragile. Peers join one at a time, and the ring is not mended if one dies.
"""

from overlay import BaseTopology, PeerRecord, remote

CIRCLE = 1 << 64


class Ring(BaseTopology):
    def __init__(self, node):
        super().__init__(node)
        self.before = self.after = node.record
        self.far = []

    @staticmethod
    def claim(peer, key):
        """A key belongs to the nearest peer, either way round."""
        return min((peer - key) % CIRCLE, (key - peer) % CIRCLE)

    async def join(self, contact):
        if contact is None:
            return
        node = self.node
        nearest = await node.call(contact, self.find, node.position)
        self.meet(nearest)
        for peer in await node.call(nearest, self.meet):
            self.meet(peer)
            await node.call(peer, self.meet)
        for _ in range(node.params.get("far_links", 3)):
            self.far.append(await node.find(node.position + int(CIRCLE / 256 ** node.rng.random())))
        node.keep([self.before, self.after, *self.far])

    def next_hop(self, message):
        known = [self.node.record, self.before, self.after, *self.far]
        return min(known, key=lambda peer: self.claim(peer.position, message.position))

    @remote
    async def find(self, sender, position: int) -> PeerRecord:
        return await self.node.find(position)

    @remote
    def meet(self, sender) -> list[PeerRecord]:
        """Take a peer into the ring if it is next to this one. Returns who was, until now."""
        old, own = [self.before, self.after], self.node.position
        self.after = min(self.after, sender, key=lambda peer: (peer.position - own - 1) % CIRCLE)
        self.before = min(self.before, sender, key=lambda peer: (own - peer.position - 1) % CIRCLE)
        self.node.keep([self.before, self.after, *self.far])
        return [peer for peer in old if peer.id != self.node.id]
