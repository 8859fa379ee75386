"""Chooses the probes of a check, and turns their results into its report."""

import random
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import permutations
from math import ceil
from statistics import fmean

from msgspec import Struct

from overlay.core.arcs import under_replicated
from overlay.core.errors import InvalidInput, NoRoute, OverlayError
from overlay.core.forwarding import ALGORITHMS
from overlay.core.ring import position_of_key
from overlay.node.routing.topologies.abilities import owner_in
from overlay.swarm.check.probes import Probe, Result, send_probes
from overlay.swarm.check.reference_routes import (
    count_offline_differences,
    shortest_hops,
    stretch_of,
)
from overlay.swarm.logs import Report, ignore
from overlay.swarm.state import SwarmError
from overlay.swarm.survey import Access, LivePeer, Survey

MOST_PEERS_FOR_ALL_PAIRS = 500


class Latency(Struct, frozen=True):
    """Seconds from calling a peer's HTTP API to its answer, failures included."""

    p50: float
    p90: float
    p99: float
    max: float


class CheckReport(Struct, frozen=True, kw_only=True):
    """A mean is None where nothing arrived to take it over."""

    ok: bool
    problems: list[str]
    peers: int
    lookups: int
    """For random keys; in a topology without keys, the same as `routes`."""
    delivered: int
    """Lookups that ended at the true owner."""
    failures: dict[str, int]
    """The others, by error code or as `wrong_owner`."""
    mean_hops: float | None
    max_hops: int | None
    busiest_share: float
    latency_s: Latency
    routes: int
    """To the full addresses of random peers."""
    routes_delivered: int
    mean_stretch: float | None
    max_stretch: float | None
    offline_differences: int | None
    """Routes that the offline router takes otherwise. None where it does not apply."""
    mean_links: float
    max_links: int
    wrong_tables: int
    keys: int
    """Stored keys, deleted ones included while their tombstones last."""
    under_replicated: int
    """Keys whose newest version one of their replicas lacks. Repair or a write may be under way."""


def check(
    survey: Survey,
    access: Access,
    *,
    lookups: int,
    rng: random.Random,
    all_pairs: bool = False,
    at_once: int = 8,
    show: Report = ignore,
) -> CheckReport:
    """Send `lookups` key lookups and as many routes, or with `all_pairs` a route for each pair."""
    if lookups < 1:
        raise InvalidInput(f"a check needs at least one lookup, not {lookups}")
    if not survey.peers:
        raise SwarmError("no peer answers, so there is nothing to check")
    keyed, forwarding = survey.abilities.has_keys, survey.peers[0].forwarding
    pairs = _all_pairs(survey) if all_pairs else [_pair(survey, rng) for _ in range(lookups)]
    keys = [_key(survey, rng) for _ in range(lookups if keyed else 0)]
    found = send_probes(keys, access, at_once, show, "lookups")
    routed = _send_routes(survey, pairs, access, at_once, show)
    found = found or routed

    hops = [len(result.path) - 1 for result in found if result.path and result.delivered]
    # The path of an iterative lookup lists what its caller has learnt, and no message travels it.
    forwarded, travelled = ([], []) if survey.abilities.is_iterative else (found, routed)
    relayed = Counter(relay for result in forwarded for relay in set((result.path or [])[1:-1]))
    paths = (result.path for result in travelled if result.path and result.delivered)
    stretches = [each.ratio for path in paths if (each := stretch_of(survey.links, path))]
    is_predictable = survey.abilities.is_greedy and forwarding in ALGORITHMS
    differences = count_offline_differences(survey, routed) if is_predictable else None
    # OGF and MGF drop packets by design. That they drop the right ones is all there is to ask.
    must_arrive = forwarding not in ("ogf", "mgf")
    faults = {
        "lookups that missed the owner": _missed(found) if keyed else 0,
        "routes that did not arrive": _missed(routed) if must_arrive else 0,
        "routes unlike the offline router's": differences,
        "peers on which the strategy or the topology has failed": sum(
            peer.routing_error is not None for peer in survey.peers
        ),
    }
    problems = [*survey.problems, *(f"{what}: {n}" for what, n in faults.items() if n)]
    stored, lacking = _replication(survey, access)
    return CheckReport(
        ok=not problems,
        problems=problems,
        peers=len(survey.peers),
        lookups=len(found),
        delivered=len(hops),
        failures=Counter(
            result.error.code if result.error else "wrong_owner"
            for result in found
            if not result.delivered
        ),
        mean_hops=fmean(hops) if hops else None,
        max_hops=max(hops, default=None),
        busiest_share=max(relayed.values(), default=0) / len(found),
        latency_s=_latency(found),
        routes=len(routed),
        routes_delivered=len(routed) - _missed(routed),
        mean_stretch=fmean(stretches) if stretches else None,
        max_stretch=max(stretches, default=None),
        offline_differences=differences,
        mean_links=survey.mean_links,
        max_links=max(len(peer.neighbors) for peer in survey.peers),
        wrong_tables=len(survey.wrong_tables),
        keys=stored,
        under_replicated=lacking,
    )


def _replication(survey: Survey, access: Access) -> tuple[int, int]:
    def holdings(peer: LivePeer) -> list[tuple[int, int, str]]:
        with suppress(OverlayError), access.client(peer.api) as client:
            return client.holdings()
        return []  # a copy that cannot be reached is no copy

    counts = [under_replicated({p.id: holdings(p) for p in side}) for side in survey.sides.values()]
    return sum(stored for stored, _ in counts), sum(lacking for _, lacking in counts)


def _key(survey: Survey, rng: random.Random) -> Probe:
    """A lookup of a random key, with its true owner among the peers that its origin can reach."""
    origin, key = rng.choice(survey.peers), rng.randbytes(8).hex()
    ids = (peer.id for peer in survey.sides[origin.side])
    owner = owner_in(survey.abilities, position_of_key(key.encode()), ids)
    return Probe(origin, survey.by_id[owner], key)


def _pair(survey: Survey, rng: random.Random) -> Probe:
    side = survey.sides[rng.choice(survey.peers).side]
    origin, destination = rng.sample(side, 2) if len(side) > 1 else side * 2
    return Probe(origin, destination)


def _all_pairs(survey: Survey) -> list[Probe]:
    if len(survey.peers) > MOST_PEERS_FOR_ALL_PAIRS:
        raise InvalidInput(f"--all-pairs is for up to {MOST_PEERS_FOR_ALL_PAIRS} peers")
    pairs = [Probe(*pair) for side in survey.sides.values() for pair in permutations(side, 2)]
    return pairs or [Probe(peer, peer) for peer in survey.peers]


def _send_routes(
    survey: Survey, pairs: Sequence[Probe], access: Access, at_once: int, show: Report
) -> list[Result]:
    """Send the routes, except those to another piece of a map.

    Nor does the offline router send those: GPGF would search in vain.
    """
    sent, unsent = [], []
    for pair in pairs:
        if (
            survey.nodes
            and shortest_hops(survey.links, pair.origin.id, pair.destination.id) is None
        ):
            unsent.append(Result(pair, None, NoRoute("no path joins the two"), 0.0))
        else:
            sent.append(pair)
    return send_probes(sent, access, at_once, show, "routes") + unsent


def _missed(results: Sequence[Result]) -> int:
    return sum(not result.delivered for result in results)


def _latency(results: Sequence[Result]) -> Latency:
    seconds = sorted(result.seconds for result in results)
    return Latency(*(seconds[ceil(share * len(seconds)) - 1] for share in (0.5, 0.9, 0.99, 1)))
