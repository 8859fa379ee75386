"""Ask the peers of a network what they are linked to, and compare that with the rule."""

import time
from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from msgspec import Struct
from msgspec.structs import asdict

from overlay.client import ApiClient, Status
from overlay.core.errors import OverlayError
from overlay.core.link_rule import expected_links
from overlay.node.routing.topologies.abilities import Abilities
from overlay.node.routing.topologies.declarations import abilities, declared
from overlay.swarm.logs import Report
from overlay.swarm.state import MapNode, Member, Settings

_AT_ONCE = 16
_LEAST_PAUSE_S = 0.1
_STATUS_TIMEOUT_S = 5.0
_ALLOWANCE_S = 0.02
"""For each member. It bounds a survey of a large swarm in which nobody answers."""


class Access(Struct, frozen=True):
    """What it takes to call the HTTP API of a network's peers."""

    token: str | None = None
    ca: str | None = None

    def __repr__(self) -> str:
        return "<access>"

    def client(self, address: str) -> ApiClient:
        return ApiClient(address, token=self.token, ca=self.ca)


class LivePeer(Status, frozen=True, kw_only=True):
    """What a peer says of itself, and what the harness knows of it."""

    api: str
    index: int | None = None
    """None for a peer that the harness did not start."""
    name: str | None = None
    """Its node's name on a map."""
    pid: int | None = None
    container: str | None = None
    side: int = 0
    pod: str | None = None


class AbsentPeer(Struct, frozen=True):
    index: int
    id: str
    address: str
    name: str | None
    pid: int | None
    condition: str
    """`starting`, `frozen`, `killed`, or `unreachable` for one that should have answered."""


@dataclass(frozen=True)
class Survey:
    """The peers that answered, and the members that did not."""

    peers: list[LivePeer]
    absent: list[AbsentPeer]
    nodes: Sequence[MapNode] = ()
    expected: int | None = None
    """How many peers should answer, if that is known."""
    topology: str | None = None
    """The name or the file that the harness has started the peers with."""

    @cached_property
    def abilities(self) -> Abilities:
        return declared(self.topology) if self.topology else abilities(self.peers[0].topology)

    @cached_property
    def by_id(self) -> dict[str, LivePeer]:
        return {peer.id: peer for peer in self.peers}

    @cached_property
    def sides(self) -> dict[int, list[LivePeer]]:
        """The groups that can talk among themselves: one, unless there is a partition."""
        sides: dict[int, list[LivePeer]] = {}
        for peer in self.peers:
            sides.setdefault(peer.side, []).append(peer)
        return sides

    @cached_property
    def links(self) -> dict[str, set[str]]:
        """Each peer's neighbours among those that answered."""
        return {peer.id: self.by_id.keys() & peer.neighbors for peer in self.peers}

    @property
    def outbound_peers(self) -> dict[str, list[str]]:
        """The ids of each outbound-only peer's gateways, in the order of its own id."""
        gateways: dict[str, list[str]] = {}
        for peer in self.peers:
            for peer_id in peer.outbound_peers:
                gateways.setdefault(peer_id, []).append(peer.id)
        return dict(sorted(gateways.items()))

    @property
    def mean_links(self) -> float:
        return sum(len(peer.neighbors) for peer in self.peers) / max(1, len(self.peers))

    @cached_property
    def wrong_tables(self) -> list[str]:
        """The ids of the peers whose neighbours are not the right ones."""
        sides = ([peer for peer in side if peer.record.listens] for side in self.sides.values())
        right = {id: ids for side in sides if side for id, ids in self._rule(side).items()}
        return [id for id, ids in right.items() if set(self.by_id[id].neighbors) != ids]

    @cached_property
    def problems(self) -> list[str]:
        """Why the network is not ready. Empty when it is."""
        counts = {
            "peers that do not answer": sum(p.condition == "unreachable" for p in self.absent),
            "peers still starting": sum(p.condition == "starting" for p in self.absent),
            "peers not ready": sum(not peer.ready for peer in self.peers),
            "peers still settling": sum(peer.ready and not peer.settled for peer in self.peers),
            "peers waiting for lost neighbours": sum(
                p.cut_off and not p.neighbors for p in self.peers
            ),
            "wrong tables": len(self.wrong_tables),
        }
        found = [f"{what}: {count}" for what, count in counts.items() if count]
        if self.expected not in (None, len(self.peers)):
            found.append(f"peers: {len(self.peers)}, not the expected {self.expected}")
        return found if self.peers else ["no peer answers", *found]

    def _rule(self, peers: Sequence[LivePeer]) -> dict[str, set[str]]:
        if abilities(peers[0].topology).follows_link_rule:
            return expected_links(peer.record for peer in peers)
        # The paper's walk finds most of the nodes in reach, not all, and a map's links are known
        # only if the harness read it. What must hold anyway is that both ends agree.
        right: dict[str, set[str]] = {peer.id: set() for peer in peers}
        ids = {peer.index: peer.id for peer in peers}
        for peer in peers:
            for neighbor in right.keys() & peer.neighbors:
                right[neighbor].add(peer.id)
        for peer in peers:
            if self.nodes and peer.index is not None:
                right[peer.id] = {ids[n] for n in self.nodes[peer.index].neighbors if n in ids}
        return right


def live_member(status: Status, member: Member, nodes: Sequence[MapNode]) -> LivePeer:
    """Join what a member says of itself with what the harness knows of it."""
    return LivePeer(
        **asdict(status),
        api=member.api,
        index=member.index,
        name=nodes[member.index].name if nodes else None,
        pid=member.worker.pid if member.worker else None,
        container=member.container,
        side=member.side,
        pod=member.worker.pod if member.worker else None,
    )


def survey_members(members: Sequence[Member], settings: Settings, access: Access) -> Survey:
    """A swarm's members, and any other peers that have joined them."""
    deadline = time.monotonic() + _STATUS_TIMEOUT_S + _ALLOWANCE_S * len(members)
    nodes = settings.nodes

    def observe(member: Member) -> LivePeer | AbsentPeer:
        name = nodes[member.index].name if nodes else None
        pid = member.worker.pid if member.worker and member.condition != "killed" else None
        if member.condition != "running":
            return AbsentPeer(member.index, member.id, member.address, name, pid, member.condition)
        status = _status(member.api, access) if time.monotonic() < deadline else None
        if status is None or status.id != member.id:
            return AbsentPeer(member.index, member.id, member.address, name, pid, "unreachable")
        return live_member(status, member, nodes)

    with ThreadPoolExecutor(_AT_ONCE) as pool:
        observed = list(pool.map(observe, members))
    peers = [peer for peer in observed if isinstance(peer, LivePeer)]
    absent = [peer for peer in observed if isinstance(peer, AbsentPeer)]
    if not any(peer.condition == "starting" for peer in absent):  # whose ids are not known yet
        peers += _discover(peers, {member.id for member in members}, access)
    return Survey(peers, absent, nodes, topology=settings.topology)


def survey_from(address: str, access: Access) -> Survey:
    """Every peer that can be reached by following links from one. Raises what that one causes."""
    with access.client(address) as client:
        first = LivePeer(**asdict(client.status()), api=client.address)
    return Survey([first, *_discover([first], {first.id}, access)], [])


def _discover(known: Iterable[LivePeer], ids: Collection[str], access: Access) -> list[LivePeer]:
    seen, frontier, found = set(ids), list(known), list[LivePeer]()
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        while frontier:
            addresses: list[str] = []
            for peer in frontier:
                if not seen.issuperset(peer.neighbors):
                    with suppress(OverlayError), access.client(peer.api) as client:
                        news = [n for n in client.neighbors() if n.id not in seen]
                        seen.update(neighbor.id for neighbor in news)
                        addresses += (neighbor.address for neighbor in news)
            statuses = pool.map(lambda address: _status(address, access), addresses)
            frontier = [LivePeer(**asdict(s), api=s.address) for s in statuses if s]
            found += frontier
    # A stale entry may name an address at which another peer, already counted, lives now.
    return list({peer.id: peer for peer in found if peer.id not in ids}.values())


def _status(address: str, access: Access) -> Status | None:
    with suppress(OverlayError), access.client(address) as client:
        return client.status(timeout=_STATUS_TIMEOUT_S)
    return None


def await_ready(survey: Callable[[], Survey], timeout_s: float, show: Report) -> Survey:
    """The first survey that shows no problem, or else the last one taken in time."""
    deadline = time.monotonic() + timeout_s
    while True:
        began = time.monotonic()
        latest = survey()
        now = time.monotonic()
        lifeless = not latest.peers and all(
            peer.condition in ("killed", "frozen") for peer in latest.absent
        )
        if not latest.problems or lifeless or now >= deadline:
            return latest
        show(", ".join(latest.problems))
        # Being watched costs the peers time too, so a large swarm is asked less often.
        time.sleep(min(deadline - now, max(_LEAST_PAUSE_S, now - began)))
