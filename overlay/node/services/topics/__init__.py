"""Topics: each message goes to the topic's owner, and from there along the topic's tree.

1. **Every peer of the tree keeps a short log** (`replay_log`), and takes each message into it once.
2. **Each edge ships the log, both ways** (`tree`). On a new edge the two ends first compare what
   they have. So a message that any peer of the tree still holds reaches all, whoever the root is.
3. **The root gives each message to the two peers next to it** before it answers the publisher
   (`service`). One of them is the next root.
4. **Order is made at the subscriber** (`sequencer`), from each publisher's numbers. A gap is waited
   for, until a neighbour says that it cannot be filled or the time is up. It is then reported.
5. **Nobody waits for a slow reader or a slow link.** They lose the oldest messages, and are told.
"""
