"""Watches: a key's present state, and then its changes.

1. **Only a state that a majority holds is reported**, so none is ever taken back. The owner hears
   of each write that it acknowledges. For any other change it makes a read that writes back, and
   a regular audit finds those that have left its own copy as it was (`roots`).
2. **Each peer of the key's tree holds its parent's last notice**, and gives it to each new child
   (`tree`). A new root reads the key. So the latest state reaches everybody after any repair.
3. **A watcher takes a notice only if it is newer than all before it** (`follower`). It checks any
   other with a read of its own, so a parent that is behind cannot take it backwards.
"""
