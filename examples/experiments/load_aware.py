"""A forwarding strategy: of the neighbours nearer the target, prefer those that relay little."""

from math import log1p


def next_hop(me, neighbors, packet):
    own = packet.distance(me)
    nearer = [each for each in neighbors if packet.distance(each) < own]
    if not nearer:
        return packet.default()
    for each in nearer:
        if each.id == packet.target:
            return each
    weight = packet.params.get("weight", 4)
    return min(nearer, key=lambda each: packet.distance(each) + weight * log1p(each.load))
