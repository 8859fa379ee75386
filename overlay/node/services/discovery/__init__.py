"""Discovery: many peers announce themselves under one name, and any peer can list them.

1. **The announcer is the source of truth.** It renews each announcement at the name's owner three
   times a lease (`service`), so whatever is lost comes back, and a crashed peer's runs out.
2. **The owner copies what it holds to the two peers on each side**, and hands it to a newcomer that
   takes the name over (`registry`). While its ring is newer than a lease, it asks the ring before
   it answers. So the list stays whole when the owner changes.
3. **A withdrawal is remembered for a lease, and outranks the announcement** (`listings`), so no
   late copy brings one back.
"""
