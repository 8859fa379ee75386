"""What makes the peers of one swarm differ."""

from collections.abc import Callable, Sequence
from hashlib import sha256
from typing import Any, Self

from msgspec import Struct
from msgspec.structs import replace


class Role(Struct, frozen=True, kw_only=True):
    """All that a peer's group decides for it. Files are given by their absolute paths."""

    group: str | None = None
    app: str | None = None
    forwarding: str = "gpgf"
    params: dict[str, Any] = {}
    limits: dict[str, int] = {}
    outbound_only: bool = False
    peer_bandwidth_bps: float | None = None

    def moved(self, move: Callable[[str], str]) -> Self:
        """A copy with other paths for its files."""
        return replace(self, app=self.app and move(self.app), forwarding=move(self.forwarding))


class Group(Struct, frozen=True):
    """It has one of the three sizes."""

    role: Role
    share: float | None = None
    count: int | None = None
    hubs: int | None = None
    """So many of the best-linked peers take the role at time 0."""


class Cast(Struct, frozen=True):
    """What one peer is told of the roles: its own, and those that it may take as a hub."""

    index: int
    role: Role
    later: tuple[Role, ...] = ()
    is_cued: bool = True
    """False in a swarm that no run drives."""

    def moved(self, move: Callable[[str], str]) -> Self:
        later = tuple(role.moved(move) for role in self.later)
        return replace(self, role=self.role.moved(move), later=later)


def first_members(groups: Sequence[Group], entropy: str, count: int) -> dict[int, Role]:
    """The roles of those of the first `count` peers that are in a group.

    The groups take their members in turn from one order, which follows from the seed. So the first
    group of a larger share has all the members of a smaller one. Peer 0 comes last, since it founds
    the network.
    """
    order = [*sorted(range(1, count), key=lambda index: _draw(entropy, index)), 0]
    roles, shares, counted = dict[int, Role](), 0.0, 0
    for group in groups:
        shares, counted = shares + (group.share or 0), counted + (group.count or 0)
        members = order[len(roles) : counted + int(shares * count + 0.5)]
        roles.update(dict.fromkeys(members, group.role))
    return roles


def newcomers_role(groups: Sequence[Group], entropy: str, index: int) -> Role | None:
    """A later peer falls into each group that has a share, with that chance."""
    left = _draw(entropy, index)
    for group in groups:
        if (left := left - (group.share or 0)) < 0:
            return group.role
    return None


class Casting:
    """Gives each peer of a swarm its roles."""

    def __init__(self, usual: Role, groups: Sequence[Group], entropy: str, first: int) -> None:
        self._usual, self._groups, self._entropy, self._first = usual, groups, entropy, first
        self._roles = first_members(groups, entropy, first) if groups else {}
        self._later = tuple(group.role for group in groups if group.hubs)

    def role_of(self, index: int) -> Role:
        if index < self._first:
            return self._roles.get(index, self._usual)
        return newcomers_role(self._groups, self._entropy, index) or self._usual

    def cast(self, index: int) -> Cast:
        role = self.role_of(index)
        may_be_hub = index < self._first and role.group is None
        return Cast(index, role, self._later if may_be_hub else ())


def _draw(entropy: str, index: int) -> float:
    return int.from_bytes(sha256(f"{entropy}/group/{index}".encode()).digest()[:6]) / (1 << 48)
