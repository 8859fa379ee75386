"""Private requests and streams: TLS 1.3 from one peer to another, whoever relays it.

1. **Both ids are proved.** The two peers first trade self-signed certificates (`pool`). Each takes
   only one whose key gives the other's id, and pins it for the handshake. That also proves
   the rest of what they have traded, and the network's name. Keys are renewed in time (`keys`).
2. **A channel is a reliable byte stream over routed requests** (`channel`). Its segments are
   numbered, and sent again until they are acknowledged, so it outlives any relay. It trusts
   nothing that it is told: whatever a relay changes, drops or repeats, TLS then rejects.
3. **A connection carries many requests or streams** (`connection`), and is kept for reuse.
   Requests and streams have one each, so that no transfer holds up a request.
4. **A stream sends only what its reader has room for** (`stream`), and streams take turns.
5. **A handler runs at most once for each request or stream.** One whose channel is lost is sent
   over a new one, with its age. The receiver remembers what it has run, and refuses what is older
   than that memory. So no error from a relay, which cannot be proved, can make it run twice
   (`service`).
"""
