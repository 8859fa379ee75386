"""Multicast trees: for each name, the union of the greedy routes from its members to its owner.

Watches and topics both spread over such trees. This folder keeps the edges, and they fill them.

1. **An edge is a link.** A child picks its parent among its neighbours (`parents`), so a tree costs
   nothing while it is idle, and is mended by the peers next to a failure as soon as they see it.
2. **There is no cycle.** Each edge leads nearer to the name: by hyperbolic distance, or else along
   the ring. A peer with a child that came along the ring goes on along the ring itself.
3. **The root is the owner**: the one peer that has no neighbour with a better claim.
4. **A peer has few children.** Beyond `FAN_OUT` it takes only those that have no other way.
   An outbound-only peer is one of those: it is always a leaf below its gateway.
5. **The trees never fill a link** (`flow_control`), so calls and heartbeats do not wait for them.
"""
