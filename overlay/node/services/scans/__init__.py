"""Scans: the store's keys in order, a page at a time. No peer keeps anything between two pages.

1. **A page covers every position**, by asking owners until their arcs leave no gap. An arc that
   gives no answer fails the page.
2. **A page ends where the shortest of their lists ends**, so it leaves out no key before that.
3. **Each listed key is then read as a get reads it**, which drops those that have no value.
4. **The next page starts after that end**, so no key comes twice, however the ring changes.
"""
