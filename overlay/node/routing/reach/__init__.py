"""Outbound-only peers, which nobody can dial, and the full peers that are their *gateways*.

1. **An access link is no link of the table.** It joins an outbound-only peer to a gateway, and
   carries only requests, heartbeats and the edges of trees. So such a peer owns no keys, relays
   nothing, and counts in no estimate of the network's size.
2. **Its gateways are the two peers with the best claim on its position that it can dial**
   (`attachment`). A request for its id is routed to that position, and so as a rule to a gateway.
3. **It lists its gateways at its position**, as an announcement whose name is its id. An owner
   that has no link to it reads that list, and passes the request to one of them (`gateway`). This
   covers a new owner, and one that cannot be dialled from where the peer is.
4. **A peer that fails its dial-back runs outbound-only**, and joins in full once a later check
   succeeds (`service`). Its handlers, subscriptions and streams carry on.
"""
