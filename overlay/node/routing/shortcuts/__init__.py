"""Shortcuts: links beyond the link rule, which shorten routes.

A peer holds one to each peer that it keeps calling (`direct_links`). Where round trips differ
(`round_trips`), it also holds one to a nearby member of the core (`nearby_core`), and
`topologies.resilient.next_hop` weighs them.

1. **They are bounded** at both ends, and reported apart from the links of the rule (`holder`).
2. **Nothing depends on them.** A shortcut is an ordinary link that one end declines to release.
   Messages stay greedy on it, and if it breaks they go the way that they went before.
"""
