"""Shortcuts: links beyond the link rule, which shorten routes on a wide-area network.

1. **They exist only where round trips differ** (`round_trips`). A peer whose neighbours are all
   about equally far opens none, and routes as if this folder were not there.
2. **They are bounded** at both ends, and reported apart from the links of the rule (`holder`).
3. **Nothing depends on them.** A shortcut is an ordinary link that one end declines to release.
   Messages stay greedy on it, and if it breaks they go the way that they went before.

A peer holds one to a nearby member of the core (`nearby_core`), and one to each peer that it keeps
calling (`direct_links`). `topologies.resilient.next_hop` weighs their round trips.
"""
