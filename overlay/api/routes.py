"""The JSON HTTP API. `ENDPOINTS` drives both the routing and the OpenAPI document."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import msgspec
from aiohttp import web
from msgspec.structs import astuple

from overlay.api.access import is_local
from overlay.api.coordination_routes import COORDINATION_ENDPOINTS, CoordinationApi
from overlay.api.event_stream import Events, serve_events
from overlay.api.lock_routes import LOCK_ENDPOINTS, LockApi
from overlay.api.openapi import BINARY, JSON, Endpoint, describe
from overlay.api.query import Call, Query
from overlay.api.scan_routes import SCAN_ENDPOINTS, ScanApi
from overlay.api.schemas import Counters, Holdings, Neighbors, PeerView, Probe, RouteView, Status
from overlay.api.signed_routes import SIGNED_ENDPOINTS, SignedApi
from overlay.core.conditions import NetworkConditions
from overlay.core.cues import Arrivals, Cue
from overlay.core.errors import InvalidInput, NoSuchKey, NotRunning, Unsupported
from overlay.core.limits import MIB
from overlay.core.records import AppStatus
from overlay.node.node import Node
from overlay.transport.http_server import Connection, read_body
from overlay.transport.shaping.shaper import Shaper

if TYPE_CHECKING:
    from overlay.api.metrics import Metrics


API_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}


class Api(CoordinationApi, LockApi, ScanApi, SignedApi):
    """One handler for each endpoint. They raise `OverlayError`, and the router words the answer."""

    def __init__(
        self,
        node: Node,
        network: str,
        shaper: Shaper | None,
        app_status: Callable[[], AppStatus | None],
        cue: Callable[[Cue], Arrivals] | None = None,
    ) -> None:
        super().__init__(node)
        self._shaper = shaper
        self._app_status = app_status
        self._cue = cue
        self._network = network
        self.draining = False
        self._metrics: Metrics | None = None

    async def serve(
        self, endpoint: Endpoint, request: web.BaseRequest, connection: Connection
    ) -> web.StreamResponse:
        query = Query(request.rel_url.raw_query_string, endpoint.required + endpoint.optional)
        body = b""
        if endpoint.takes_body:
            limit = self._node.limits.max_payload_bytes
            if endpoint.handler in (Api.cue, Api.set_conditions):  # which are no user's payload
                limit = max(limit, MIB)
            body = await read_body(request, limit, "payload")
        connection.stop_waiting()
        result = await endpoint.handler(self, Call(query, body, is_local(request)))
        if isinstance(result, Events):
            return await serve_events(request, result, API_HEADERS, self._is_cut_off)
        if isinstance(endpoint.returns, str):
            return web.Response(body=result, headers={"Content-Type": endpoint.returns})
        return web.Response(body=msgspec.json.encode(result), content_type=JSON)

    def _is_cut_off(self) -> bool:
        return self._node.isolated or self._node.cut_off

    async def health(self, _: Call) -> Probe:
        return Probe(ok=True)

    async def readiness(self, _: Call) -> Probe:
        if self.draining or not self._node.ready:
            raise NotRunning("the peer is not ready: it is joining, leaving or has no gateway")
        return Probe(ok=True)

    async def status(self, _: Call) -> Status:
        node = self._node
        record, app = node.record, self._app_status()
        return Status(
            record.id,
            record.address,
            record.r,
            record.theta,
            record.disc_radius,
            in_core=record.in_core,
            network=self._network,
            topology=node.topology.name,
            forwarding=node.topology.forwarding_name,
            ready=node.ready,
            settled=node.settled,
            size_estimate=node.size_estimate,
            neighbors=[neighbor.id for neighbor in node.neighbors],
            stats=msgspec.convert(node.stats, Counters, from_attributes=True),
            keys=node.holdings.values,
            stored_bytes=node.holdings.bytes,
            cut_off=node.cut_off,
            conditions=self._shaper.conditions.describe() if self._shaper else [],
            app_error=app.error if app else None,
            shortcuts=[record.id for record in node.shortcuts],
            outbound_only=node.outbound_only,
            outbound_peers=node.outbound_peers,
            isolated=node.isolated,
            routing_error=node.routing_error,
        )

    async def neighbors(self, _: Call) -> Neighbors:
        return Neighbors([PeerView(*astuple(record)) for record in self._node.neighbors])

    async def lookup(self, call: Call) -> RouteView:
        query = call.query
        if query.one_of("key", "key_hex", "peer") == "peer":
            finding = self._node.find_peer(query.destination(), query.timeout_s(), wait=False)
            return RouteView.of(await finding)
        if "r" in query or "theta" in query:
            raise InvalidInput("r and theta go with peer, not with a key")
        return RouteView.of(await self._node.lookup(query.key(), query.timeout_s(), wait=False))

    async def send(self, call: Call) -> bytes:
        query = call.query
        return await self._node.request(
            query.destination(), query.text("handler"), call.body, query.timeout_s(), wait=False
        )

    async def put(self, call: Call) -> Probe:
        query = call.query
        await self._node.put(
            query.key(),
            call.body,
            query.ttl_s(),
            query.timeout_s(),
            wait=False,
            named=query.request_id(),
        )
        return Probe(ok=True)

    async def get(self, call: Call) -> bytes:
        value = await self._node.get(call.query.key(), call.query.timeout_s(), wait=False)
        if value is None:
            raise NoSuchKey("no such key")
        return value

    async def delete(self, call: Call) -> Probe:
        key, timeout_s, named = call.query.key(), call.query.timeout_s(), call.query.request_id()
        if "if_version" in call.query:
            version = call.query.text("if_version")
            await self._node.coordination.delete(key, version, timeout_s, wait=False, named=named)
        else:
            await self._node.delete(key, timeout_s, wait=False, named=named)
        return Probe(ok=True)

    async def forget(self, call: Call) -> Probe:
        await self._node.forget(call.query.text("peer"), call.query.timeout_s())
        return Probe(ok=True)

    async def holdings(self, _: Call) -> Holdings:
        items = self._node.holdings.items.values()
        return Holdings([(f"{item.position:016x}", *item.rank.version) for item in items])

    async def app(self, _: Call) -> AppStatus:
        if (status := self._app_status()) is None:
            raise Unsupported("this peer runs no app, or has not started it yet")
        return status

    async def cue(self, call: Call) -> Arrivals:
        if self._cue is None:
            raise Unsupported("this peer takes part in no run")
        try:
            return self._cue(msgspec.json.decode(call.body or b"{}", type=Cue))
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise InvalidInput(f"bad cue: {error}") from None

    async def conditions(self, _: Call) -> NetworkConditions:
        return self._require_shaper().conditions

    async def set_conditions(self, call: Call) -> Probe:
        shaper = self._require_shaper()
        try:
            shaper.change(msgspec.json.decode(call.body or b"{}", type=NetworkConditions))
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise InvalidInput(f"bad conditions: {error}") from None
        return Probe(ok=True)

    def _require_shaper(self) -> Shaper:
        if self._shaper is None:
            raise Unsupported("this peer emulates no conditions; start it with --shapeable")
        return self._shaper

    async def metrics(self, _: Call) -> bytes:
        if self._metrics is None:
            from overlay.api.metrics import Metrics

            self._metrics = Metrics(self._node)
        return self._metrics.render()

    async def openapi(self, _: Call) -> dict[str, Any]:
        return describe(ENDPOINTS)


ENDPOINTS = (
    Endpoint("GET", "/healthz", Api.health, "The process serves HTTP.", Probe, needs_token=False),
    Endpoint(
        "GET",
        "/readyz",
        Api.readiness,
        "The peer has joined and can route; otherwise 503.",
        Probe,
        needs_token=False,
    ),
    Endpoint("GET", "/v1/status", Api.status, "This peer's record, state and counters.", Status),
    Endpoint("GET", "/v1/neighbors", Api.neighbors, "This peer's neighbours.", Neighbors),
    Endpoint(
        "GET",
        "/v1/lookup",
        Api.lookup,
        "Route to a key's owner or to a peer. Give one of key, key_hex and peer.",
        RouteView,
        optional=("key", "key_hex", "peer", "r", "theta", "timeout"),
    ),
    Endpoint(
        "POST",
        "/v1/send",
        Api.send,
        "Run a handler on a peer, with the body as its payload, and return its reply.",
        BINARY,
        required=("peer", "handler"),
        optional=("r", "theta", "timeout"),
        takes_body=True,
    ),
    Endpoint(
        "PUT",
        "/v1/values",
        Api.put,
        "Store the body under a key. Give one of key and key_hex.",
        Probe,
        optional=("key", "key_hex", "ttl", "request_id", "repeat", "timeout"),
        takes_body=True,
    ),
    Endpoint(
        "GET",
        "/v1/values",
        Api.get,
        "A key's value, or 404 with the code no_such_key.",
        BINARY,
        optional=("key", "key_hex", "timeout"),
    ),
    Endpoint(
        "DELETE",
        "/v1/values",
        Api.delete,
        "Delete a key's value, if it has one. With if_version, 409 if it has not that one.",
        Probe,
        optional=("key", "key_hex", "if_version", "request_id", "repeat", "timeout"),
    ),
    Endpoint(
        "POST",
        "/v1/forget",
        Api.forget,
        "Say that a peer is gone for good, so that no key waits for it. 400 if it is running.",
        Probe,
        required=("peer",),
        optional=("timeout",),
    ),
    *COORDINATION_ENDPOINTS,
    *LOCK_ENDPOINTS,
    *SCAN_ENDPOINTS,
    *SIGNED_ENDPOINTS,
    Endpoint("GET", "/v1/holdings", Api.holdings, "The versions that this peer holds.", Holdings),
    Endpoint("GET", "/v1/app", Api.app, "What has become of this peer's app.", AppStatus),
    Endpoint(
        "PUT",
        "/v1/cue",
        Api.cue,
        "How `overlay run` starts this peer's app and opens its barriers.",
        Arrivals,
        takes_body=True,
    ),
    Endpoint(
        "GET",
        "/v1/conditions",
        Api.conditions,
        "The network conditions that this peer emulates.",
        NetworkConditions,
    ),
    Endpoint(
        "PUT",
        "/v1/conditions",
        Api.set_conditions,
        "Replace them. The body is JSON, as the GET returns it; an empty one ends them.",
        Probe,
        takes_body=True,
    ),
    Endpoint(
        "GET",
        "/metrics",
        Api.metrics,
        "Prometheus metrics.",
        "text/plain; version=0.0.4; charset=utf-8",
    ),
    Endpoint("GET", "/openapi.json", Api.openapi, "This document.", dict),
)
