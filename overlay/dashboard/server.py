"""The dashboard's HTTP server: the page's files, which are public, and its guarded API."""

import asyncio
import socket
from collections.abc import Awaitable, Callable
from typing import TypeVar

import msgspec
from aiohttp import web

from overlay.api.access import AccessControl, Unauthorized
from overlay.api.dispatch import STATUS_OF
from overlay.api.event_format import failure_of
from overlay.api.query import Query
from overlay.api.schemas import Probe
from overlay.core.addresses import is_loopback, is_wildcard, join_address
from overlay.core.errors import InvalidInput, OverlayError, Overloaded, Unsupported
from overlay.core.limits import KIB
from overlay.dashboard.monitor import Monitor
from overlay.dashboard.page import add_page
from overlay.dashboard.schemas import Control, LookupRequest, TreeRequest
from overlay.dashboard.sources import Source, roster_of
from overlay.swarm import Swarm, selection
from overlay.swarm.state import Member, SwarmError
from overlay.swarm.survey import Survey

T = TypeVar("T")
Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

DEFAULT_LISTEN = "127.0.0.1:7080"
DEFAULT_PROBES_PER_S = 5
_GRACE_S = 1.0
_STATUS_OF = {**STATUS_OF, SwarmError: 409}
_MAX_BODY_BYTES = 64 * KIB


def url_of(listening: socket.socket, token: str | None) -> str:
    """The page's address. The token goes into the fragment, which a browser sends to nobody."""
    host, port = listening.getsockname()[:2]
    url = f"http://{join_address('127.0.0.1' if is_wildcard(host) else host, port)}/"
    return url if token is None else f"{url}#token={token}"


async def serve(source: Source, listening: socket.socket, token: str, probes_per_s: float) -> None:
    """Serve until cancelled. What a network's secret guards, this guards with its token."""
    private = (await asyncio.to_thread(roster_of, source)).access.token is not None
    monitor = Monitor(source, probes_per_s)
    swarm = source if isinstance(source, Swarm) else None
    site = Routes(monitor, swarm, host=listening.getsockname()[0], token=token, private=private)
    runner = web.AppRunner(site.application(), access_log=None, shutdown_timeout=_GRACE_S)
    await runner.setup()
    try:
        await web.SockSite(runner, listening).start()
        await monitor.run()
    finally:
        await runner.cleanup()


class Routes:
    """The controls need the token, and in a `private` site so does every other call."""

    def __init__(
        self, monitor: Monitor, swarm: Swarm | None, *, host: str, token: str, private: bool
    ) -> None:
        self._monitor = monitor
        self._swarm = swarm
        self._on_loopback = is_loopback(host)
        self._private = private or not self._on_loopback
        self._guard = AccessControl(
            token=token, own_host=host, on_loopback=self._on_loopback, tls=False
        )
        self._changing = asyncio.Lock()

    def application(self) -> web.Application:
        app = web.Application(client_max_size=_MAX_BODY_BYTES)
        add_page(app)
        app.add_routes(
            [
                web.get("/readyz", _ready),
                web.get("/api/view", self._guarded(self._view)),
                web.get("/api/peer", self._guarded(self._peer)),
                web.post("/api/lookup", self._guarded(self._lookup)),
                web.post("/api/tree", self._guarded(self._tree)),
                web.get("/api/token", self._guarded(self._accepted, needs_token=True)),
                web.post("/api/control", self._guarded(self._control, needs_token=True)),
            ]
        )
        return app

    def _guarded(
        self, serve: Callable[[web.Request], Awaitable[object]], *, needs_token: bool = False
    ) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            try:
                # Beyond loopback the page may go by any name. The token keeps other sites out.
                if self._on_loopback:
                    self._guard.check_site(request)
                if needs_token or self._private or self._monitor.has_secret:
                    self._check_token(request)
                return _json(await serve(request))
            except OverlayError as error:
                status = next(_STATUS_OF[k] for k in type(error).__mro__ if k in _STATUS_OF)
                return _json(failure_of(error), status)

        return handle

    def _check_token(self, request: web.Request) -> None:
        try:
            self._guard.check_token(request)
        except Unauthorized:
            cause = "is wrong" if "Authorization" in request.headers else "is needed for this"
            raise Unauthorized(f"the dashboard's token {cause}") from None

    async def _accepted(self, _: web.Request) -> Probe:
        return Probe(ok=True)

    async def _view(self, request: web.Request) -> object:
        query = Query(request.rel_url.raw_query_string, ["edition"])
        return await self._monitor.view(query.text("edition") if "edition" in query else None)

    async def _peer(self, request: web.Request) -> object:
        return self._monitor.details(Query(request.rel_url.raw_query_string, ["id"]).text("id"))

    async def _lookup(self, request: web.Request) -> object:
        return await self._monitor.answer(await _read(request, LookupRequest))

    async def _tree(self, request: web.Request) -> object:
        return await self._monitor.tree((await _read(request, TreeRequest)).topic)

    async def _control(self, request: web.Request) -> object:
        control = await _read(request, Control)
        if self._swarm is None:
            raise Unsupported("the controls need a local swarm, and this dashboard has --via")
        if self._changing.locked():
            raise Overloaded("the swarm is still being changed; try again when that is done")
        async with self._changing:
            changed = await asyncio.to_thread(
                _apply_control, control, self._swarm, self._monitor.survey
            )
            await self._monitor.refresh()
        return {"peers": [member.id for member in changed]}


def _apply_control(control: Control, swarm: Swarm, survey: Survey) -> list[Member]:
    """Do what a button asks, and return the peers that were changed.

    It blocks. Hubs are those that the page shows.
    """
    named = None if control.peer is None else [control.peer]
    match control.action:
        case "add":
            return swarm.add(control.count)
        case "kill_hubs":
            return swarm.kill(selection.hubs(survey, control.count))
        case "kill_random":
            return swarm.kill(swarm.sample(control.count))
        case "restart":
            return swarm.restart(named)
        case "thaw":
            return swarm.thaw(named)
        case "partition":
            return swarm.partition(swarm.sample(control.count))
        case "heal":
            return swarm.heal()
        case "kill" if named:
            return swarm.kill(named)
        case "freeze" if named:
            return swarm.freeze(named, whole_processes=True)
    raise InvalidInput(f"name the peer to {control.action}")


async def _ready(_: web.Request) -> web.Response:
    return _json(Probe(ok=True))


async def _read(request: web.Request, shape: type[T]) -> T:
    try:
        return msgspec.json.decode(await request.read(), type=shape)
    except web.HTTPRequestEntityTooLarge:
        raise InvalidInput(f"the request is over {_MAX_BODY_BYTES} bytes") from None
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InvalidInput(f"bad request: {error}") from None


def _json(body: object, status: int = 200) -> web.Response:
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return web.json_response(body=msgspec.json.encode(body), status=status, headers=headers)
