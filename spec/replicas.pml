/*
 * The store's change of replicas, for one position of the ring with one key.
 * docs/explanation/model-checking.md says what is checked, and how to run it.
 *
 * A set of peers is a bit mask. A write or a drop is one step at one peer, and may come late or
 * never. A round of prepares, accepts or reads is one step at any set of peers. A coordinator may
 * stop anywhere, and nothing tells it that it has been deposed. Peers keep their state on disk, so
 * a restart is only a time without steps.
 *
 * `view[p]` is the least that p knows. It may have learnt any later view that has been proposed,
 * which also covers the accepts of a round that found no quorum.
 */

#ifndef PEERS
#define PEERS 4
#endif
#ifndef FIRST
#define FIRST 7                 /* the members at the start */
#endif
#ifndef SECOND
#define SECOND 14               /* a change leads from either set to the other */
#endif
#ifndef BALLOTS
#define BALLOTS 2               /* each has a coordinator of its own; at most 3 */
#endif
#ifndef CHANGES
#define CHANGES 1               /* how many are begun, in all terms together; at most 3 */
#endif
#ifndef IN_TURN
#define IN_TURN 0               /* 1 lets each coordinator stop before the next starts */
#endif
#ifndef WRITES
#define WRITES 2                /* in all terms together; at most 3 */
#endif

/* Each flaw takes one rule away, and must lead to a counterexample. */
#define NONE 0
#define HALF_IS_A_QUORUM 1
#define JOINT_WITHOUT_MEMBERS 2
#define JOINT_WITHOUT_INCOMING 3
#define NO_COPY 4
#define NO_WRITE_BACK 5
#define WRITE_WITHOUT_VIEW 6
#define WRITE_ABANDONED 7
#define PROMISE_IGNORED 8
#ifndef FLAW
#define FLAW NONE
#endif

#define bit_of(p) (1 << (p))
#define has(set, p) ((set) >> (p) & 1)
#define size(set) (has(set, 0) + has(set, 1) + has(set, 2) + has(set, 3) + has(set, 4))
#define majority(set, of) (2 * size((set) & (of)) + (FLAW == HALF_IS_A_QUORUM) > size(of))

/* A view's number orders it by (ballot, step). View 0 is no view, and view 1 is the first. */
#define STEPS (2 * CHANGES + 2)
#define view_of(ballot, step) ((ballot) * STEPS + (step))
byte members[view_of(BALLOTS + 1, 0)];          /* empty until the view has been proposed */
byte incoming[view_of(BALLOTS + 1, 0)];
#define named(v) (members[v] | incoming[v])
#define quorum(set, v) (incoming[v] == 0 -> majority(set, members[v]) : \
    ((FLAW == JOINT_WITHOUT_MEMBERS || majority(set, members[v])) && \
     (FLAW == JOINT_WITHOUT_INCOMING || majority(set, incoming[v]))))

/* An entry is (epoch, counter, value). Value n is that of the nth write, and 0 is no value. */
#define entry_of(epoch, counter, value) ((epoch) << 4 | (counter) << 2 | (value))
#define rank(e) ((e) >> 2)
#define counter(e) ((e) >> 2 & 3)
#define value(e) ((e) & 3)

byte promised[PEERS], view[PEERS], entry[PEERS];
byte using[BALLOTS + 1];        /* by ballot: the view whose quorum counts, once the term began */
byte changes, writes;

/* What clients have seen. The protocol reads none of it. */
byte lineage[WRITES + 1];       /* by value: the set of it and the values that it is based on */
byte seen;                      /* the lineage of the latest value acknowledged or read */
#define within(a, b) (((a) & ~(b)) == 0)

byte asked;                     /* the peers that a round reaches; empty between steps */
hidden byte i, j, holders, exact, greater, picked, needless;

inline answer_client(e) {
    assert(within(seen_at_start, lineage[value(e)]));                             /* not stale */
    assert(within(seen, lineage[value(e)]) || within(lineage[value(e)], seen));   /* one chain */
    seen = seen | lineage[value(e)];
    seen_at_start = 0
}

/* Steps of a peer. One that has promised less may be given the prepare just before. */

#define obeys(p) (promised[p] <= ballot || FLAW == PROMISE_IGNORED)

inline promise(p) {
    /* While terms come in turn, no promise can refuse anything. */
    promised[p] = (IN_TURN -> 0 : ballot)
}

#define learn(p, v) view[p] = (v > view[p] -> v : view[p])

inline keep(p, e) {
    promise(p);
    entry[p] = (rank(e) > rank(entry[p]) -> e : entry[p])
}

/* A write brings the view with it, which matters only if a drop is on its way. */
#define WRITE(p) d_step { doing && has(named(current) & ~answered, p) && obeys(p) -> \
    keep(p, sent); answered = answered | bit_of(p); \
    if :: dropped_in && FLAW != WRITE_WITHOUT_VIEW -> learn(p, current) :: else fi }

#define LATE_WRITE(p) d_step { rank(late) > rank(entry[p]) && has(named(current), p) && obeys(p) -> \
    keep(p, late) }

#define DROP(p) d_step { dropped_in && entry[p] && !has(named(dropped_in), p) && obeys(p) && \
    view[p] <= dropped_in -> promise(p); entry[p] = 0 }

#if PEERS == 3
#define AT_ANY_PEER(STEP) STEP(0) :: STEP(1) :: STEP(2)
#elif PEERS == 4
#define AT_ANY_PEER(STEP) STEP(0) :: STEP(1) :: STEP(2) :: STEP(3)
#else
#define AT_ANY_PEER(STEP) STEP(0) :: STEP(1) :: STEP(2) :: STEP(3) :: STEP(4)
#endif

/* Steps of a coordinator */

#define idle 0
#define serving 1               /* a client's write, or the write-back of its read */
#define copying 2               /* an entry as it is */
#define rewriting 3             /* the copy, under this term's epoch */

#define current using[ballot]
#define other_set(set) (set == FIRST -> SECOND : FIRST)
#define own_epoch(e) entry_of(ballot, counter(e), value(e))
#define each_asked(STEP) for (i : 0 .. PEERS - 1) { if :: has(asked, i) -> STEP :: else fi }; skip
#define ADD(p) d_step { asked < bit_of(p) && has(among, p) && obeys(p) -> asked = asked | bit_of(p) }

inline reach_some_of(among) {
    do
    :: AT_ANY_PEER(ADD)
    :: break
    od;
    skip
}

inline propose(these, those) {
    proposed = (proposed -> proposed + 1 : view_of(ballot, 0));
    members[proposed] = these;
    incoming[proposed] = those;
    agreed = false;
    copied = false
}

/* Sets `picked` to the greatest entry that may have been chosen, and says who has it or more. */
inline read() {
    picked = 0;
    for (i : 0 .. PEERS - 1) {
        holders = ~asked;
        for (j : 0 .. PEERS - 1) { holders = holders | (rank(entry[j]) >= rank(entry[i])) << j }
        if
        :: has(asked, i) && entry[i] > picked && majority(holders, members[current]) ->
            picked = entry[i]
        :: else
        fi
    }
    exact = 0;
    greater = 0;
    each_asked(promise(i);
               exact = exact | (entry[i] == picked) << i;
               greater = greater | (entry[i] > picked) << i)
}

inline send(e, why) {
    sent = e;
    doing = why
}

inline finish() {
    late = sent;
    send(0, idle);
    answered = 0
}

inline check_that_earlier_terms_have_ended() {
    for (i : 1 .. ballot - 1) {
        holders = 0;
        for (j : 0 .. PEERS - 1) { holders = holders | (promised[j] <= i) << j }
        assert(IN_TURN || FLAW != NONE || !using[i] || !quorum(holders, using[i]))
    }
}

proctype Coordinator(byte ballot) {
    byte found, proposed, dropped_in, doing, answered, sent, late, seen_at_start;
    bool agreed, copied;

    /* The election. One of those who promise may have learnt a later view just before. */
    do
    :: atomic {
        reach_some_of(255);
        d_step { each_asked(found = (view[i] > found -> view[i] : found)) }
        do
        :: found + 1 < view_of(ballot, 0) -> found++
        :: break
        od;
        if
        :: members[found] && quorum(asked, found) ->
            d_step { each_asked(promise(i)); asked = 0 }
            if
            :: propose(members[found], incoming[found])
            :: !incoming[found] && changes < CHANGES ->
                changes++;
                propose(members[found], other_set(members[found]))
            fi;
            found = 0;
            break
        :: else -> asked = 0; found = 0
        fi }
    od;

    do
    :: AT_ANY_PEER(WRITE)
    :: AT_ANY_PEER(LATE_WRITE)
    :: AT_ANY_PEER(DROP)

    /* A quorum accepts a view. The first begins the term. A larger one would only allow less. */
    :: atomic { !agreed ->
        reach_some_of(named(proposed));
        d_step {
            needless = false;
            each_asked(needless = needless || quorum(asked & ~bit_of(i), proposed));
            if
            :: quorum(asked, proposed) && !needless ->
                each_asked(promise(i); learn(i, proposed));
                check_that_earlier_terms_have_ended();
                dropped_in = (current && !incoming[proposed] -> proposed : dropped_in);
                current = proposed;
                agreed = true
            :: else
            fi;
            asked = 0 } }

    /* A change of members: the joint view, the copy, and then the final view or the way back. */
    :: d_step { agreed && !incoming[current] && changes < CHANGES ->
        changes++;
        propose(members[current], other_set(members[current]));
        current = proposed }
    :: d_step { doing == copying && majority(answered, incoming[current]) ||
                doing == rewriting && quorum(answered, current) ->
        copied = true;
        finish() }
    :: d_step { agreed && incoming[current] && doing < copying && (copied || FLAW == NO_COPY) ->
        propose(incoming[current], 0) }
    :: d_step { agreed && incoming[current] && doing < copying -> propose(members[current], 0) }

    /* Each operation on the key begins with a read, and has the key to itself. */
    :: atomic { current && !doing ->
        reach_some_of(named(current));
        if
        :: d_step { quorum(asked, current) && agreed && incoming[current] && !copied ->
            read();
            if
            :: majority(exact, members[current]) && !greater -> send(picked, copying)
            :: else -> send(own_epoch(picked), rewriting)
            fi }
        :: d_step { quorum(asked, current) && WRITES ->
            read();
            seen_at_start = seen;
            if
            :: quorum(exact, current) || FLAW == NO_WRITE_BACK -> answer_client(picked)
            :: else -> send(own_epoch(picked), serving)
            fi }
        :: d_step { quorum(asked, current) && writes < WRITES ->
            read();
            seen_at_start = seen;
            writes++;
            lineage[writes] = lineage[value(picked)] | bit_of(writes);
            send(entry_of(ballot, counter(picked) + 1, writes), serving) }
        :: else
        fi;
        asked = 0 }
    :: d_step { doing == serving && quorum(answered, current) -> answer_client(sent); finish() }
    :: d_step { doing == serving && FLAW == WRITE_ABANDONED -> finish() }

    :: atomic { IN_TURN -> current = 0; break }
    od
}

init {
    byte n;
    atomic {
        members[1] = FIRST;
        for (n : 0 .. PEERS - 1) { view[n] = has(FIRST, n) }
        for (n : 1 .. BALLOTS) {
            !IN_TURN || _nr_pr == 1;
            run Coordinator(n)
        }
    }
}
