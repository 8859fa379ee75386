"""Tells running peers which network conditions to emulate."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from msgspec.structs import replace

from overlay.client import ApiClient
from overlay.core.conditions import Conditions, NetworkConditions
from overlay.core.errors import InvalidInput, OverlayError
from overlay.swarm.state import Member, State, SwarmError
from overlay.swarm.survey import Access, Survey

T = TypeVar("T")

RoundTrips = dict[int, tuple[float, ...]]

_AT_ONCE = 16


def reshaped(
    conditions: NetworkConditions,
    changes: Mapping[str, float],
    sites: Iterable[int] | None,
    round_trips_ms: RoundTrips | None,
    reset: bool,
) -> NetworkConditions:
    """Apply `changes`, which are fields of `Conditions`, to some sites or to all.

    A reset comes first, and keeps a map's conditions.
    """
    if sites is not None and round_trips_ms is not None:
        raise InvalidInput("a latency matrix is for all peers, so name none")
    if reset and sites is None:
        conditions = replace(
            conditions, everyone=Conditions(), peers={}, round_trips_ms={}, site=None
        )
    elif reset and sites is not None:
        sites = list(sites)
        others = {site: each for site, each in conditions.peers.items() if site not in sites}
        conditions = replace(conditions, peers=others)
    if round_trips_ms is not None:
        conditions = replace(conditions, round_trips_ms=round_trips_ms)
    return conditions.changed(changes, sites)


def tell(state: State, members: Sequence[Member]) -> None:
    """Give these running members the conditions that the state holds for them."""
    conditions = {member.api: state.conditions_for(member) for member in members}
    _ask_each(
        conditions, Access(state.api_token), lambda c: c.set_conditions(conditions[c.address])
    )


def shape_network(
    survey: Survey,
    access: Access,
    changes: Mapping[str, float],
    ids: Sequence[str] | None,
    round_trips_ms: RoundTrips | None,
    reset: bool,
) -> NetworkConditions:
    """Do as `Swarm.shape`, for peers that no harness started. Each holds its own conditions."""
    held = _ask_each([peer.api for peer in survey.peers], access, ApiClient.conditions)
    sites = None if ids is None else [held[survey.by_id[each].api].site or 0 for each in ids]
    new = {
        api: reshaped(each, changes, sites, round_trips_ms, reset).for_site(each.site or 0)
        for api, each in held.items()
    }
    _ask_each(new, access, lambda client: client.set_conditions(new[client.address]))
    return next(iter(new.values()))


def _ask_each(
    addresses: Iterable[str], access: Access, ask: Callable[[ApiClient], T]
) -> dict[str, T]:
    def ask_one(address: str) -> tuple[str, T]:
        try:
            with access.client(address) as client:
                return address, ask(client)
        except OverlayError as error:
            raise SwarmError(
                f"cannot set the conditions of the peer at {address}: {error}"
            ) from None

    with ThreadPoolExecutor(_AT_ONCE) as pool:
        return dict(pool.map(ask_one, addresses))
