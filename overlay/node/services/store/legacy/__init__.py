"""The protocol of releases 0.1.0 and 0.2.0, for keys that have a replica of one of them.

`former_ring` reads what their data directories say of the replicas. Nothing else runs until such a
peer is met, and `bridge` is the only way in. The protocol has no agreed views.
Each peer takes a key's owner and the two peers on each side for its replicas, the writer picks the
version, and the greater version wins everywhere. So it is not linearizable, and promises only this.

1. **A write is acknowledged once a majority of the replicas has it**, and a read asks a majority
   and writes the newest entry back (`coordinator`). Replicas that fell silent count for a while.
2. **A peer says "no such key" only on the word of a peer with the key's history.** A peer gains
   the *history* of a position by taking all that a peer with it holds there (`anti_entropy`), by
   having been a member of its view (`protocol`), or when all who had it are gone (`repair`).
3. **While an old owner's read lease runs, its granter acknowledges no write that the owner lacks**
   (`read_leases`).
4. **Of conditional writes to one version, one wins** by Paxos in two more keys (`arbiter`).
"""
