"""What the promises of one election say about each stretch of the positions that it is for."""

from dataclasses import dataclass
from itertools import pairwise

from overlay.core.arcs import Arcs, Span, includes
from overlay.core.views import Member, Promise, View


@dataclass(slots=True)
class Finding:
    span: Span
    held: dict[Member, View | None]
    """The view of each peer that has promised."""
    views: list[View]
    """The latest view of each lineage that still counts, the newest lineage first."""
    legacy_holders: list[Member]
    upgraded: dict[Member, bool]
    """The peers with a directory from before views, and whether the former ring of each is back."""

    def is_restored(self, owner: Member) -> bool:
        """Whether there are no views yet, and the peers that held the keys before are back."""
        is_back = self.upgraded.get(owner, all(self.upgraded.values()))
        return not self.views and bool(self.upgraded) and is_back

    def voters(self, view: View) -> list[Member]:
        """A peer that may have forgotten a later view has no vote."""
        return [
            member
            for member, held in self.held.items()
            if held is None or held.members or held.ballot < view.ballot
        ]

    def is_quorate(self, view: View) -> bool:
        return view.is_quorum(self.voters(view))

    @property
    def has_quorum(self) -> bool:
        return bool(self.views) and all(map(self.is_quorate, self.views))

    @property
    def named(self) -> list[Member]:
        return list(dict.fromkeys(member for view in self.views for member in view.everyone))

    @property
    def survivors(self) -> list[Member]:
        """The peers that have promised, and have been given the keys under some view."""
        members = [member for view in self.views for member in view.members]
        return [m for m in self.held if m in members or m in self.legacy_holders]

    @property
    def absent(self) -> list[Member]:
        return [member for member in self.named if member not in self.held]


def findings(arcs: Arcs, promises: dict[Member, Promise]) -> list[Finding]:
    cuts = {edge for first, last in arcs for edge in (first, last + 1)}
    for promise in promises.values():
        cuts.update(piece.first for piece in promise.pieces)
        cuts.update(edge for first, last in promise.legacy_history for edge in (first, last + 1))
    spans = [(first, end - 1) for first, end in pairwise(sorted(cuts)) if includes(arcs, first)]
    return [_finding(span, promises) for span in spans]


def _finding(span: Span, promises: dict[Member, Promise]) -> Finding:
    position = span[0]
    held = {
        member: piece.view
        for member, promise in promises.items()
        for piece in promise.pieces
        if piece.first <= position <= piece.last
    }
    legacy = [m for m, promise in promises.items() if includes(promise.legacy_history, position)]
    upgraded = {m: each.has_former_ring for m, each in promises.items() if each.is_upgraded}
    found = Finding(span, held, [], legacy, upgraded)
    latest = {v.lineage: v for v in sorted({v for v in held.values() if v and v.members})}
    newest = max(latest, default=0)
    # A view from before the newest lineage began was given up then. It counts if it has gone on.
    found.views = [
        view
        for lineage, view in sorted(latest.items(), reverse=True)
        if lineage == newest or view.ballot > newest or found.is_quorate(view)
    ]
    # A peer that has founded a network beside a running one has no say there.
    found.views = [view for view in found.views if not view.is_lone_founder] or found.views
    return found
