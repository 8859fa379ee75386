"""The options by which a one-shot command finds a peer's HTTP API."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, wraps
from pathlib import Path
from typing import Any

import click

from overlay.cli.options.kinds import DURATION, Command, bundle, together
from overlay.cli.options.secret import FILE, find_secret, network_option, secret_file_option
from overlay.cli.output.text import json_option
from overlay.client import ApiClient
from overlay.core.addresses import listed
from overlay.core.errors import InvalidInput
from overlay.core.limits import DEFAULT_TIMEOUT_S
from overlay.node.routing.topologies.declarations import abilities
from overlay.security.secret import api_token
from overlay.swarm import Swarm
from overlay.swarm.backends import load
from overlay.swarm.selection import SHORTEST_PREFIX, first_running, named, surveyed, with_api
from overlay.swarm.state import DEFAULT_NAME, NoSuchSwarm, State, SwarmError
from overlay.swarm.state_folder import StateFolder, folders
from overlay.swarm.survey import Access, Survey, survey_from

Point = tuple[float, float]

_ID = re.compile(f"[0-9a-fA-F]{{{SHORTEST_PREFIX},32}}")
"""Or the beginning of one."""

name_option = click.option(
    "--name", metavar="SWARM", help=f"The local swarm.  [default: the only one, or {DEFAULT_NAME}]"
)
coordinates_option = click.option(
    "--coordinates",
    type=(float, float),
    metavar="R THETA",
    help="The peer's coordinates, which make its id a full address.",
)
timeout_option = click.option(
    "--timeout", type=DURATION, default=DEFAULT_TIMEOUT_S, help="How long to wait."
)

count_option = click.option(
    "--count", type=click.IntRange(min=1), metavar="N", help="Stop after this many."
)

_OPTIONS = (
    click.option(
        "--via",
        metavar="HOST:PORT|ID,...",
        multiple=True,
        callback=lambda _context, _option, values: ",".join(values) if values else None,
        help="The peer to ask, if not any one of a local swarm; `swarm status` prints both forms. "
        "Of several, the next is asked when one fails.",
    ),
    name_option,
    network_option,
    secret_file_option,
    click.option("--tls-ca", type=FILE, help="The network's CA certificate, if it uses TLS."),
)


def swarm_name(name: str | None) -> str:
    if name is not None:
        return name
    running = folders()
    return running[0].name if len(running) == 1 else DEFAULT_NAME


@dataclass(frozen=True)
class Target:
    """The user's choice of whom to ask."""

    via: str | None
    """One or more peers, parted by commas."""
    name: str | None
    network: str
    secret_file: Path | None
    tls_ca: Path | None
    timeout: float = field(default=DEFAULT_TIMEOUT_S, kw_only=True)
    known_access: Access | None = field(default=None, kw_only=True)

    def resolved(self) -> "Target":
        """Replace each id in `via` by its address, in the network that `status` would show."""
        if not any(map(_ID.fullmatch, peers := listed(self.via or ""))):
            return self
        outer = [p for p in listed(os.environ.get("OVERLAY_VIA", "")) if not _ID.fullmatch(p)]
        network = replace(self, via=",".join(outer) or None)
        survey = network.observer()()
        addresses = [with_api(survey, p).api if _ID.fullmatch(p) else p for p in peers]
        return replace(self, via=",".join(addresses), known_access=network.access)

    @cached_property
    def access(self) -> Access:
        if self.known_access is not None:
            return self.known_access
        if self.via is None:
            return Access(self._swarm.api_token)
        secret, ca = find_secret(self.secret_file), str(self.tls_ca) if self.tls_ca else None
        if secret is None:
            return Access(os.environ.get("OVERLAY_TOKEN") or None, ca)
        return Access(api_token(secret, self.network), ca)

    def client(self) -> ApiClient:
        address = first_running(self._swarm).api if self.via is None else self.via
        return ApiClient(address, token=self.access.token, ca=self.access.ca, timeout=self.timeout)

    def observer(self) -> Callable[[], Survey]:
        """What surveys the local swarm, or the network behind --via."""
        if self.via is None:
            return Swarm(self._swarm.name).status
        return partial(survey_from, self.via, self.access)

    def destination(self, peer: str, coordinates: Point | None) -> tuple[str, Point | None]:
        """A peer's id, with its coordinates if the topology needs them and they can be found.

        The beginning of an id will also do, and in a local swarm an address or a name on the map.
        """
        is_full_id = len(peer) == 32 and _ID.fullmatch(peer)
        if self.via is not None:
            return (peer, coordinates) if is_full_id else self._surveyed(peer, coordinates)
        if (by_id := abilities(self._swarm.settings.topology).routes_by_id) and is_full_id:
            return peer, coordinates
        try:
            (member,) = named(self._swarm, [peer])
        except InvalidInput as error:
            with suppress(InvalidInput):  # a peer that the harness did not start
                return self._surveyed(peer, coordinates)
            raise error from None
        if coordinates or by_id:
            return member.id, coordinates
        if member.condition != "running":
            raise SwarmError(f"peer {peer} is {member.condition}")
        with self.access.client(member.api) as client:
            return member.id, client.status().record.coordinates

    def peer_id(self, peer: str) -> str:
        """The whole id of a peer that may be dead, named as for `destination`.

        Only a local swarm remembers its dead, so elsewhere they need their whole id.
        """
        if len(peer) == 32 and _ID.fullmatch(peer):
            return peer.lower()
        try:
            if self.via is None or self._is_via_a_member():
                return named(self._swarm, [peer])[0].id
        except InvalidInput as error:
            with suppress(InvalidInput):  # a peer that the harness did not start
                return surveyed(self.observer()(), peer)
            raise error from None
        try:
            return surveyed(self.observer()(), peer)
        except InvalidInput as error:
            raise InvalidInput(f"{error}; a peer that has gone needs all 32") from None

    def _is_via_a_member(self) -> bool:
        with suppress(NoSuchSwarm):
            asked = listed(self.via or "")
            return any(member.api in asked for member in self._swarm.having("running"))
        return False

    def _surveyed(self, peer: str, coordinates: Point | None) -> tuple[str, Point | None]:
        survey = self.observer()()
        found = survey.by_id.get(peer_id := surveyed(survey, peer))
        if coordinates is None and found is not None and not abilities(found.topology).routes_by_id:
            coordinates = found.r, found.theta
        return peer_id, coordinates

    def node_names(self) -> dict[str, str]:
        """The names of the peers, by id. Empty unless this is a local swarm on a map."""
        if self.via is not None:
            return {}
        pairs = zip(self._swarm.members, self._swarm.settings.nodes, strict=False)
        return {member.id: node.name for member, node in pairs}

    @cached_property
    def _swarm(self) -> State:
        try:
            return load(StateFolder(swarm_name(self.name)))
        except NoSuchSwarm as error:
            raise NoSuchSwarm(f"{error}; or name a peer with --via") from None


def _resolving(function: Command) -> Command:
    @wraps(function)
    def with_address(*, target: Target, timeout: float = DEFAULT_TIMEOUT_S, **values: Any) -> Any:
        return function(target=replace(target, timeout=timeout).resolved(), **values)

    return with_address


target_options = together(bundle("target", Target, *_OPTIONS), _resolving)
"""Gives a command one argument, `target`."""
call_options = together(target_options, timeout_option, json_option)
"""For a command that makes a call at one peer. It gets `target`, with a timeout, and `as_json`."""
