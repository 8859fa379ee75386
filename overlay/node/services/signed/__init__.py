"""Signed values: entries of the store that only the peer whose id is in their key can write.

1. **The signatures cover the key, the value, the version and the network** (`core.signed_values`).
2. **A replica takes nothing else under such a key**: no other value, tombstone or lifetime.
3. **A reader trusts no replica.** It verifies what it is given, and remembers the versions that it
   has seen, so it also notices an older value or none.
4. **A writer trusts none either.** It tops only a version that it has signed itself.
"""
