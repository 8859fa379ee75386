"""The tree of one watched key. Notices flow down it, and each peer keeps the last."""

from functools import partial
from typing import Any

from overlay.core.coordination import MAX_NOTICE_BYTES, NOTICE, Notice
from overlay.core.entries import Entry
from overlay.core.records import VersionedValue
from overlay.core.versions import value_of
from overlay.node.routing.interface import Neighbor
from overlay.node.runtime import Runtime
from overlay.node.services.inbox import Inbox, States
from overlay.node.services.multicast.flow_control import FlowControl
from overlay.node.services.multicast.tree import Tree
from overlay.node.services.watches.follower import Follower, Reader
from overlay.node.services.watches.roots import Roots
from overlay.node.stats import Stats


class Changes(States[VersionedValue | None]):
    def __init__(self, stats: Stats) -> None:
        super().__init__()
        self._stats = stats
        self._has_value = True

    def put(self, entry: Entry | None) -> None:
        value = value_of(entry)
        if value is not None or self._has_value:
            self._has_value = value is not None
            self.add(value)
            self._stats.watch_updates += 1


class WatchTree(Tree):
    def __init__(
        self,
        runtime: Runtime,
        reader: Reader,
        roots: Roots,
        flow: FlowControl,
        tree_id: bytes,
        key: bytes,
    ) -> None:
        super().__init__(flow, tree_id, key)
        self._follow = partial(Follower, runtime, reader, key)
        self._roots = roots
        self._notice: Notice | None = None
        self._followers: dict[Inbox[Any], Follower] = {}
        self._unsent: dict[Neighbor, None] = {}

    def moved(self) -> None:
        self._roots.discard(self.detail)
        if self.is_root:
            self._roots.add(self.detail, self._announce)

    def child_added(self, child: Neighbor) -> None:
        self._unsent[child] = None
        self.resume()

    def edge_removed(self, neighbor: Neighbor) -> None:
        self._unsent.pop(neighbor, None)

    def members_changed(self) -> None:
        for member in [each for each in self._followers if each not in self.members]:
            self._followers.pop(member).close()
        if self._notice is None:
            return
        for member in self.members:
            if member not in self._followers:
                assert isinstance(member, Changes)
                self._followers[member] = follower = self._follow(member.put, member.fail)
                follower.offer(self._notice)

    def received(self, sender: Neighbor, payload: bytes) -> None:
        if sender is self.parent:
            self._spread(NOTICE.decode(payload))

    def close(self) -> None:
        self._roots.discard(self.detail)
        for follower in self._followers.values():
            follower.close()

    def _announce(self, entry: Entry | None) -> None:
        if entry is None:
            self._spread(Notice(None, None))
        else:
            fits = len(entry.value) <= MAX_NOTICE_BYTES
            self._spread(Notice(entry.stamp, entry.value if fits else None))

    def _spread(self, notice: Notice) -> None:
        is_first, self._notice = self._notice is None, notice
        self._unsent = dict.fromkeys(self.children)
        self.resume()
        for follower in self._followers.values():
            follower.offer(notice)
        if notice.stamp and notice.stamp.expires_in_s is not None:
            self._notice = Notice(notice.stamp, None)  # The time left would soon be wrong.
        if is_first:
            self.members_changed()

    def resume(self) -> None:
        if self._unsent and self._notice is not None:
            self._unsent = {to: None for to in self._unsent if not self.send(to, self._notice)}
