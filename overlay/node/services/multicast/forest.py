"""All the trees that this peer is in: it grafts itself on, admits children, and mends edges."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any

from overlay.core.errors import (
    NotRunning,
    OverlayError,
    Overloaded,
    TooLarge,
    Unsupported,
    error_from_code,
)
from overlay.core.limits import Limits
from overlay.core.messages import TREE_ACKS, TREES, Graft, Multicast, Prune, Reject
from overlay.node.routing.interface import RESPONSIVE, SUSPECT, CloseReason, Neighbor, Routing
from overlay.node.runtime import Runtime
from overlay.node.service import Service
from overlay.node.services.inbox import Inbox
from overlay.node.services.multicast.flow_control import FlowControl
from overlay.node.services.multicast.parents import Uplink, choose_parent, leads_nearer
from overlay.node.services.multicast.tree import Tree

FAN_OUT = 32

_RETRY_S = 0.05
_REVIEW_S = 5.0
"""For what no event announces: a neighbour's move, and the end of a hold."""
_ACTIVE_S = 5.0
"""Two messages within this time make a flow. For as long again, a quiet parent is asked after."""


class Forest(Service):
    features = (TREES, TREE_ACKS)

    def __init__(self, runtime: Runtime, routing: Routing) -> None:
        self._runtime = runtime
        self._limits = runtime.limits
        self._table = routing.table
        self._routing = routing
        self._is_sure_owner = routing.ring.is_sure_owner
        self.flow = FlowControl(runtime, routing)
        self.kinds: dict[bytes, Callable[[bytes, bytes], Tree]] = {}
        """By the first byte of a tree's id: what makes one from its id and its detail."""
        self.trees: dict[bytes, Tree] = {}
        self._review = runtime.alarm(self._review_all)
        self._regular_review = runtime.ticker(self._review_all, _REVIEW_S)
        routing.linked.append(self._review_soon)
        routing.health_changed.append(self._review_soon)
        routing.unlinked.append(self._unlinked)
        routing.ticked.append(self._watch_parents)
        routing.access_changed.append(self._access_changed)
        for on in (routing.on, routing.on_access):
            on(Graft, self._graft_received)
            on(Prune, self._prune_received)
            on(Reject, self._reject_received)
            on(Multicast, self._multicast_received)

    def halt(self) -> None:
        for tree in self.trees.values():
            for member in tree.members:
                member.fail(NotRunning("the peer is closed"))
            tree.close()
        self.trees.clear()

    def open(self, tree_id: bytes, detail: bytes = b"") -> Tree:
        """Find or make a tree. The caller adds a member, a child or a hold, and calls `review`."""
        if (tree := self.trees.get(tree_id)) is not None:
            return tree
        own_id = self._table.id
        if (make := self.kinds.get(tree_id[:1])) is None:
            raise Unsupported(f"{own_id} does not know trees of the kind {tree_id[:1]!r}")
        if len(self.trees) >= self._limits.max_trees:
            raise Overloaded(f"{own_id} is at its limit of {len(self.trees)} watches and topics")
        if len(detail) > max(self._limits.max_key_bytes, Limits().max_key_bytes):
            raise TooLarge(f"the key is over the limit of {own_id}")
        self.trees[tree_id] = tree = make(tree_id, detail)
        self._regular_review.arm()
        self._routing.note_activity()
        return tree

    @asynccontextmanager
    async def membership(
        self, tree_id: bytes, detail: bytes, member: Inbox[Any], timeout_s: float
    ) -> AsyncIterator[None]:
        """Be a member inside the block, which begins once the tree has opened the inbox."""
        tree = self.open(tree_id, detail)
        tree.members.append(member)
        try:
            self.review(tree)
            tree.members_changed()
            await self._runtime.within(timeout_s, member.opened(), "the name's owner")
            yield
        finally:
            member.close()
            if member in tree.members:
                tree.members.remove(member)
                tree.members_changed()
                self.review(tree)

    def review(self, tree: Tree) -> None:
        if self.trees.get(tree.id) is not tree:
            return
        if not (tree.children or tree.members or self._runtime.now() < tree.held_until):
            self._move(tree, None)
            del self.trees[tree.id]
            tree.close()
        elif self._table.is_outbound_only and not self._table.neighbors:
            self._hang_from_gateway(tree)
        elif (nearest := self._table.nearest_in_angle(tree.position, SUSPECT)) is not None:
            if not self._is_well_placed(tree, nearest):
                self._find_parent(tree)
        elif not tree.is_root:
            self._move(tree, None, is_root=self._is_sure_owner(tree.position))
            if not tree.is_root:
                self._review.set(_RETRY_S)

    def _hang_from_gateway(self, tree: Tree) -> None:
        if tree.parent is None or tree.parent.health != RESPONSIVE:
            gateway = next(iter(self._table.gateways), None)
            self._move(tree, None if gateway is None else Uplink(gateway, False), insists=True)

    def _is_well_placed(self, tree: Tree, nearest: Neighbor) -> bool:
        """Whether the parent still serves. It is then kept, even if a better one has turned up."""
        uplink, table = tree.uplink, self._table
        if uplink is None or uplink.parent.health != RESPONSIVE:
            return False
        if table.ring_spans(tree.position):
            return uplink == (nearest, True)
        must_follow_ring = not uplink.by_ring and any(tree.children.values())
        return not must_follow_ring and leads_nearer(table, tree.position, uplink)

    def _find_parent(self, tree: Tree) -> None:
        table, position, by_ring = self._table, tree.position, any(tree.children.values())
        insists = table.ring_spans(position)
        uplink = None if insists else choose_parent(table, position, by_ring, tree.unwilling)
        if uplink is None:
            insists, uplink = True, choose_parent(table, position, by_ring)
            tree.unwilling.clear()
        if uplink is not None:
            self._move(tree, uplink, insists=insists)
        elif (nearest := table.nearest_in_angle(position, RESPONSIVE)) is not None:
            self._fail(tree, Unsupported(f"{nearest.id} does not offer {TREES!r}"))
        elif tree.is_root:
            self._move(tree, None)

    def _move(
        self, tree: Tree, uplink: Uplink | None, *, insists: bool = False, is_root: bool = False
    ) -> None:
        old, was_root = tree.parent, tree.is_root
        if (uplink, is_root) == (tree.uplink, was_root):
            return
        tree.uplink, tree.is_root = uplink, is_root
        if old is not None and old is not tree.parent:
            if self._table.holds(old):
                old.link.send(Prune(tree.id))
            tree.edge_removed(old)
        if uplink is not None:
            if uplink.parent in tree.children:  # It has yet to learn that the two change places.
                self._remove_child(tree, uplink.parent)
                uplink.parent.link.send(Reject(tree.id))
            uplink.parent.link.send(Graft(tree.id, tree.detail, uplink.by_ring, insists))
        if old is not tree.parent or was_root != is_root:
            tree.moved()

    def _fail(self, tree: Tree, error: OverlayError) -> None:
        """End all that hangs on this peer with the reason why there is no way to the owner."""
        self._move(tree, None)
        for child in list(tree.children):
            child.link.send(Reject(tree.id, error.code, str(error)))
            self._remove_child(tree, child)
        members, tree.members = tree.members, []
        for member in members:
            member.fail(error)
        tree.members_changed()

    def _remove_child(self, tree: Tree, child: Neighbor) -> None:
        if tree.children.pop(child, None) is not None:
            tree.edge_removed(child)

    def _graft_received(self, child: Neighbor, graft: Graft) -> None:
        try:
            tree = self.open(graft.tree, graft.detail)
        except OverlayError as error:
            is_final = graft.insists or not isinstance(error, Overloaded)
            child.link.send(Reject(graft.tree, error.code if is_final else None, str(error)))
            return
        if child is tree.parent:
            self.review(tree)
        is_new = child not in tree.children
        is_full = len(tree.children) >= FAN_OUT and not graft.insists
        if child is tree.parent or (is_new and is_full):
            child.link.send(Reject(tree.id))
            return
        tree.children[child] = graft.by_ring
        self.review(tree)
        if is_new and child in tree.children:
            tree.child_added(child)

    def _prune_received(self, child: Neighbor, prune: Prune) -> None:
        if (tree := self.trees.get(prune.tree)) is not None:
            self._remove_child(tree, child)
            self.review(tree)

    def _reject_received(self, parent: Neighbor, reject: Reject) -> None:
        tree = self.trees.get(reject.tree)
        if tree is None or tree.parent is not parent:
            return
        if reject.error is not None:
            self._fail(tree, error_from_code(reject.error, reject.reason))
            return
        self._move(tree, None)
        if self._table.ring_spans(tree.position):
            self._review.set(_RETRY_S)  # The two disagree about the ring, which takes a moment.
        else:
            tree.unwilling = [*filter(self._table.holds, tree.unwilling), parent]
            self.review(tree)

    def _multicast_received(self, sender: Neighbor, frame: Multicast) -> None:
        self.flow.note_received(sender, frame)
        tree = self.trees.get(frame.tree)
        if tree is None and frame.invites:
            try:
                tree = self.open(frame.tree)
            except OverlayError:
                return
        if tree is not None:
            if sender is tree.parent:
                if sender.heard_at - tree.heard_at < _ACTIVE_S:
                    tree.active_at = sender.heard_at
                tree.heard_at = sender.heard_at
            tree.received(sender, frame.payload)

    def _unlinked(self, neighbor: Neighbor, _: CloseReason) -> None:
        for tree in self.trees.values():
            self._remove_child(tree, neighbor)
            if tree.parent is neighbor:
                self._move(tree, None)
        self._review_soon(neighbor)

    def _access_changed(self, neighbor: Neighbor, why: CloseReason | None) -> None:
        if why is not None:
            self._unlinked(neighbor, why)
        elif neighbor.link.dialed:
            self._review_soon(neighbor)

    def _review_soon(self, _: Neighbor) -> None:
        if self.trees:
            self._review.set(0)

    def _review_all(self) -> None:
        for tree in list(self.trees.values()):
            self.review(tree)
        if self.trees:
            self._regular_review.arm()

    def _watch_parents(self) -> bool:
        if not self.trees:
            return False
        since = self._runtime.now() - _ACTIVE_S
        parents: dict[Neighbor, bool] = {}
        for tree in self.trees.values():
            if (parent := tree.parent) is not None:
                parents[parent] = parents.get(parent, False) or tree.active_at > since
        self._routing.rely_on(list(parents))
        for parent, is_active in parents.items():
            if is_active:
                self._routing.await_answer(parent, parent.heard_at)
        return True
