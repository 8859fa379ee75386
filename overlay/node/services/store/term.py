"""A term: the time for which this peer coordinates some positions under one ballot."""

from collections.abc import Callable, Collection, Iterable
from math import inf

from overlay.core.arcs import Arcs, intersection
from overlay.core.errors import Conflict, OverlayError, Unavailable
from overlay.core.views import Group, Member, Piece, View, arcs_of, clipped, coalesced

TOO_FEW = "too few of its replicas answered"
CHANGING = "its replicas are changing"


class Term:
    def __init__(
        self, ballot: int, pieces: list[Piece], writable_at: float, changed: Callable[[], None]
    ) -> None:
        self.ballot = ballot
        self.writable_at = writable_at
        """When the leases of earlier coordinators have run out."""
        self._changed = changed
        self.is_clean = False
        """Whether this peer's copy is the agreed state of each key that is not being written."""
        self.doubts = 0
        """Counts the events that void a comparison in progress."""
        self.behind: dict[str, None] = {}
        """The peers that may lack something, or hold something that the members lack."""
        self.released: set[str] = set()
        """Those told to drop their keys. That may arrive late, so this term adds them no more."""
        self._attempt = 0
        self._epochs: dict[int, bytes] = {}
        self.switch_to(pieces)

    def switch_to(self, pieces: list[Piece]) -> None:
        self._hold(coalesced(pieces))
        self.is_handed_over = False
        """Whether these views are joint, and a majority of those to come have every key."""
        self.leased_from = -inf
        """When the lease that a quorum of these views has last granted was asked for."""

    def keep_only(self, arcs: Arcs) -> None:
        if intersection(self.arcs, arcs) != self.arcs:
            self._hold(clipped(self.pieces, arcs))
            self._changed()

    def end(self) -> None:
        self.keep_only([])

    def _hold(self, pieces: list[Piece]) -> None:
        self.pieces = pieces
        self.arcs = arcs_of(pieces)
        """Empty once the term is over."""
        self.views = list(dict.fromkeys(piece.view for piece in pieces if piece.view))
        self.ids = ids_of(member for view in self.views for member in view.everyone)

    @property
    def incoming(self) -> Group:
        return next((view.incoming for view in self.views if view.incoming), ())

    def next_step(self, groups: Callable[[View], tuple[Group, Group]]) -> list[Piece]:
        """The pieces with later views, each of the members and the incoming that are given."""
        ballot, step = self.ballot, 1 + max((view.step for view in self.views), default=0)
        return [
            Piece(*piece.span, ballot, View(ballot, step, view.lineage, *groups(view)))
            for piece in self.pieces
            if (view := piece.view)
        ]

    def view_at(self, position: int) -> View | None:
        for piece in self.pieces:
            if piece.first <= position <= piece.last:
                return piece.view
        return None

    def require_view(self, position: int) -> View:
        if (view := self.view_at(position)) is None:
            raise Unavailable(CHANGING)
        return view

    def is_quorum(self, voters: Collection[Member]) -> bool:
        return bool(self.views) and all(view.is_quorum(voters) for view in self.views)

    def require_quorum(self, voters: Collection[Member]) -> None:
        """End the term and raise, unless the voters are a quorum. An election then follows."""
        if not self.is_quorum(voters):
            self.end()
            raise Unavailable(TOO_FEW)

    def epoch(self, view: View) -> bytes:
        """What marks a write as this term's."""
        if (epoch := self._epochs.get(view.lineage)) is None:
            parts = view.lineage.to_bytes(8), self.ballot.to_bytes(8), self._attempt.to_bytes(4)
            epoch = self._epochs[view.lineage] = b"".join(parts)
        return epoch

    def has_written(self, epoch: bytes) -> bool:
        return int.from_bytes(epoch[8:16]) == self.ballot

    def next_attempt(self) -> None:
        """Make later writes outrank all earlier ones, whatever their versions."""
        self._attempt += 1
        self._epochs = {}

    def doubt(self) -> None:
        """Note that this peer's copy may differ from the agreed state."""
        self.is_clean = False
        self.doubts += 1
        self._changed()

    def note_behind(self, peer_id: str) -> None:
        if peer_id not in self.behind:
            self.behind[peer_id] = None
            self._changed()

    def note_failure(self, peer_id: str, error: OverlayError) -> None:
        if isinstance(error, Conflict):
            self.end()
        else:
            self.note_behind(peer_id)


def ids_of(members: Iterable[Member]) -> list[str]:
    return list(dict.fromkeys(member.id for member in members))
