"""The replicated key-value store. docs/explanation/store.md draws its messages.

Each position has a *view*, which names its agreed replicas, and at most one *coordinator*, which a
quorum of that view has elected for a *term*. The ring only says who should have these parts
(`placement`), so no verdict on a silent peer has to be right. Each key is linearizable, because:

1. **A replica serves only the ballot that it has promised last**, and keeps its promises and views
   on disk (`replica`, `view_record`). A peer that has lost its disk is another member.
2. **A term begins with promises from a quorum of the latest view** (`elections`, `findings`). So no
   earlier term can get a quorum again, and its acknowledged writes are in every quorum's sight.
3. **The operations on a key take turns, and no state is reported before a quorum holds it**
   (`coordinator`, `quorums`). A later term's write outranks an earlier one's, whatever their
   versions (`core.entries`), so a write that was never agreed cannot undo one that was.
4. **A coordinator reads its own copy only while that is clean and it holds a lease**
   (`reconciliation`, `leases`). Its successor writes nothing until the lease has run out.
5. **The members change through a joint view**, which needs a majority of the old and of the new,
   and ends only when each key is on a majority of the new (`reconfiguration`).
6. **A write that comes again finds its outcome in its key's entry**, or is refused if that no
   longer reaches back so far (`core.writes`).
7. **A tombstone lasts a week, or a minute if all that it replaces has expired**, unless the quota
   is full (`local_storage`). Lifetimes run on a clock that no step of the wall clock moves
   (`expiry_clock`), and expiry is agreed like a write.

The second rule has three exceptions. A founder begins with no promises. Keys from before views
begin a lineage once all their replicas have answered. And `going_on` breaks it, with a warning.
Signed values have no epoch, so the third rule orders them by their version alone. `legacy` serves
the keys that have a replica of an earlier release. spec/replicas.pml models rules 1 to 3 and 5.
"""
