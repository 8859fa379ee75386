"""Locks. Each is one entry of the store, and so has the store's promises.

1. **Only the entry's coordinator changes it**, by the rules of `core.locks`, as one write for each
   claim or release (`owner`). So a renewal never has to win a race against the waiters.
2. **The holder gives up before its lease ends in the store** (`recipes.lock`), and its block is
   cancelled then (`block`).
3. **Only a claim takes the lock.** A release answers the first waiter's pending claim, and that
   waiter claims again. So one that has died never holds the lock, and only delays it.
"""
