"""The replicated key-value store. docs/explanation/store.md draws its messages.

A key's *replicas* are its owner and the two peers on each side. The peer at which a request arrives
is its *coordinator*: the owner, or the next peer while the owner is silent. Of two entries for a
key, the one with the greater version wins everywhere.

The promises of docs/reference/store.md follow from these invariants.

1. **A write is acknowledged only once a majority of the replicas has stored it** (`coordinator`).
   Its version tops that of every write acknowledged before it began, because any such write is on
   one of that majority, which reports the conflict (`service`).
2. **A peer says "no such key" only on the word of a peer with the key's history.** The founder of a
   network has the *history* of every position. Another peer gains it by taking all that a peer with
   it holds there (`anti_entropy`), or when every replica that had it is gone (`repair`).
3. **A read sees a majority.** A quorum read asks one, and writes the newest entry back to one, so
   that no later read returns less (`coordinator`). An owner may answer from its own copy instead
   if it is *sure* and holds a lease. It is sure when it has the history, and has pulled from each
   replica since it last gained keys, was paused or was refused a lease (`ownership`).
4. **While a lease runs, its granter acknowledges no write that the owner lacks** (`read_leases`).
   Leases from a majority meet every majority of invariant 1, so a sure owner's copy is the newest.
   This needs no two clocks to agree, and no verdict on a silent peer to be right.
5. **A majority counts the replicas that fell silent**, until they are known to be dead or the wait
   for a partition is over (`ownership`, and the topology's `missing_peers`). Only a peer that is
   a replica by that count answers a coordinator (`replica`), since each peer knows just its own
   ring for certain. So two sides cannot both have a majority before then.
6. **A key moves before its holder does.** A peer is ready only after fetching its keys
   (`catch_up`), and forgets a key only after its new replicas have it (`hand_off`). So majorities
   before and after a change of replicas share the newest write.
7. **A tombstone outlasts every version that it replaces**, unless a peer stays away for longer than
   it is kept (`local_storage`). Lifetimes run on a clock that no step of the wall clock moves
   (`expiry_clock`).
"""
