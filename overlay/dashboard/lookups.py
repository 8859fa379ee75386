"""A real lookup, made by a peer, and measured against the shortest path."""

import random
import time

from overlay.api.schemas import RouteView
from overlay.client import ApiClient
from overlay.core.errors import InvalidInput, PeerNotFound, Unreachable
from overlay.core.ring import position_of_key, theta_of
from overlay.dashboard.client_pool import ClientPool
from overlay.dashboard.schemas import LookupRequest, LookupResult
from overlay.swarm.check.reference_routes import stretch_of
from overlay.swarm.survey import Access, LivePeer, Survey


async def look_up(
    question: LookupRequest, survey: Survey, access: Access, clients: ClientPool, timeout_s: float
) -> tuple[RouteView, float]:
    """Have a peer look up. Returns the route, and its seconds with the HTTP call included."""
    if (question.key is None) == (question.to is None):
        raise InvalidInput("give either a key or a peer to route to")
    if not survey.peers:
        raise Unreachable("no peer answers, so none can start a lookup")
    origin = _running(survey, question.origin) if question.origin else random.choice(survey.peers)
    to = _running(survey, question.to) if question.to else None

    def ask(client: ApiClient) -> tuple[RouteView, float]:
        began = time.perf_counter()
        if to is None:
            route = client.lookup(question.key or "", timeout=timeout_s)
        else:
            route = client.find_peer(to.id, (to.r, to.theta), timeout=timeout_s)
        return RouteView.of(route), time.perf_counter() - began

    return await clients.call(access, origin.api, ask)


def answer_of(
    question: LookupRequest, survey: Survey, route: RouteView, seconds: float
) -> LookupResult:
    measured = None if survey.abilities.is_iterative else stretch_of(survey.links, route.path)
    shortest, stretch = measured or (None, None)
    key = question.key
    key_theta = None if key is None else theta_of(position_of_key(key.encode()))
    return LookupResult(route.trace, key_theta, shortest, stretch, seconds)


def _running(survey: Survey, peer_id: str) -> LivePeer:
    if peer_id not in survey.by_id:
        raise PeerNotFound(f"peer {peer_id[:8]} is not running")
    return survey.by_id[peer_id]
