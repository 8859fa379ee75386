"""A faulty peer's strategy: it sends its own requests, and drops those of others in silence."""


def next_hop(me, neighbors, packet):
    return packet.default() if packet.previous is None else packet.discard()
