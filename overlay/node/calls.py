"""The calls that users make on a node: each is checked, waits its turn, and goes to its service."""

from collections.abc import Awaitable, Callable, Iterable
from functools import partial

from overlay.core.entries import RESERVED_PREFIX
from overlay.core.errors import Unsupported
from overlay.core.messages import ROUTE, Call, Forward, encode
from overlay.core.records import PeerRecord, Route
from overlay.core.ring import position_of_key
from overlay.core.scans import KeyRange, Page
from overlay.core.signed_values import ENVELOPE_BYTES, SIGNED_PREFIX
from overlay.core.versions import parse_version
from overlay.core.writes import RequestId
from overlay.node.admission import WRITE_WEIGHT, Admission
from overlay.node.arguments import (
    checked_bytes,
    checked_id,
    checked_ids,
    checked_key,
    checked_name,
    checked_peer,
    checked_ttl,
)
from overlay.node.ports import Keyring
from overlay.node.recipes.scan import Scan
from overlay.node.routing.forwarding.router import Target
from overlay.node.routing.interface import Routing
from overlay.node.routing.topologies.declarations import Topology
from overlay.node.runtime import Runtime
from overlay.node.service import Service
from overlay.node.services.coordination import Coordination
from overlay.node.services.keyspace import Keyspace
from overlay.node.services.privacy.service import ConnectionHandler, Listener, Privacy
from overlay.node.services.privacy.stream_io import Streams
from overlay.node.services.requests.service import Handler, Requests
from overlay.node.services.scans.service import READS_AT_ONCE, Scans
from overlay.node.services.signed.service import SignedValues
from overlay.node.services.store.service import Store


class Calls:
    """It assembles the services that users call. `Node` adds the life cycle.

    A call beyond the in-flight limits waits its turn. With `wait` false it is refused instead,
    which is right for one that is made on behalf of a remote client.
    """

    def __init__(
        self,
        runtime: Runtime,
        routing: Routing,
        keyring: Keyring,
        topology: Topology,
        store: Store | None,
        look_up: Callable[[Target, float], Awaitable[Route]] | None,
    ) -> None:
        self._look_up = look_up
        self.topology, self.limits, self.store = topology, runtime.limits, store
        self._routing = routing
        self._admission = Admission(runtime)
        self._requests = Requests(runtime, routing)
        self.privacy = Privacy(runtime, routing, keyring, self._requests, topology.routes_by_id)
        self._services: list[Service] = [self._requests, self.privacy]
        if store is not None:
            self._store, self._forget = store.keys, store.forget
            self._coordination = Coordination(runtime, routing, self._admission, store.keys)
            self._signed = SignedValues(runtime, store.keys, keyring, routing.id)
            self._scans = Scans(runtime, routing, store.keys)
            self._services += *self._coordination.services, store
        routing.serve("lookup", self._looked_up, for_users=True)

    @property
    def coordination(self) -> Coordination:
        """Conditional writes, locks, watches, discovery and topics. Raises `Unsupported`."""
        self._keyed()
        return self._coordination

    async def lookup(self, key: str | bytes, timeout_s: float, *, wait: bool = True) -> Route:
        position = position_of_key(checked_key(key, self.limits.max_key_bytes))
        self._require_keys()
        return await self._route_to(position, timeout_s, wait)

    async def find_peer(
        self, peer: str | PeerRecord, timeout_s: float, *, wait: bool = True
    ) -> Route:
        return await self._route_to(self._routable(peer), timeout_s, wait)

    def handle(self, name: str, handler: Handler, *, private: bool = False) -> None:
        self._requests.handle(checked_name(name, self.limits.max_key_bytes), handler, private)

    def handle_connection(
        self, name: str, serve: ConnectionHandler, allow: str | Iterable[str] | None = None
    ) -> None:
        name = checked_name(name, self.limits.max_key_bytes)
        self.privacy.listeners[name] = Listener(serve, checked_ids(allow))

    async def open_connection(self, peer: str | PeerRecord, name: str, timeout_s: float) -> Streams:
        target, name = self._routable(peer), checked_name(name, self.limits.max_key_bytes)
        return await self.privacy.open_connection(target, name, self._admission.checked(timeout_s))

    async def request(
        self,
        peer: str | PeerRecord,
        name: str,
        payload: bytes,
        timeout_s: float,
        *,
        wait: bool = True,
        private: bool = False,
    ) -> bytes:
        body = Call(
            checked_name(name, self.limits.max_key_bytes),
            checked_bytes(payload, "payload", self.limits.max_payload_bytes),
        )
        target = self._routable(peer)
        call = partial(self.privacy.request if private else self._requests.send, target, body)
        peer_id = target if isinstance(target, str) else target.id
        return await self._admission.run_request(peer_id, call, timeout_s, wait, len(body.payload))

    async def put(
        self,
        key: str | bytes,
        value: bytes,
        ttl_s: float | None,
        timeout_s: float,
        *,
        wait: bool = True,
        named: RequestId | None = None,
    ) -> None:
        key = checked_key(key, self.limits.max_key_bytes)
        value = checked_bytes(value, "value", self.limits.max_payload_bytes)
        call = partial(self._keyed().write, key, value, checked_ttl(ttl_s), None, wait, named=named)
        await self._admission.run(call, timeout_s, wait, len(value), WRITE_WEIGHT)

    async def get(self, key: str | bytes, timeout_s: float, *, wait: bool = True) -> bytes | None:
        key = checked_key(key, self.limits.max_key_bytes)
        call = partial(self._keyed().get, key, wait)
        return await self._admission.run(call, timeout_s, wait)

    async def delete(
        self,
        key: str | bytes,
        timeout_s: float,
        *,
        wait: bool = True,
        named: RequestId | None = None,
    ) -> None:
        key = checked_key(key, self.limits.max_key_bytes)
        call = partial(self._keyed().write, key, None, None, None, wait, named=named)
        await self._admission.run(call, timeout_s, wait, 0, WRITE_WEIGHT)

    def scan(self, prefix: str | bytes, limit: int | None, timeout_s: float) -> Scan:
        self._keyed()
        prefix = checked_key(prefix, self.limits.max_key_bytes, "prefix")
        return Scan(partial(self.page, prefix, timeout_s=self._admission.checked(timeout_s)), limit)

    async def page(
        self, prefix: bytes | None, start: bytes, count: int, timeout_s: float, *, wait: bool = True
    ) -> Page:
        """One page of the users' keys with a prefix or, for None, of the signed values."""
        self._keyed()
        is_signed, most_bytes = prefix is None, self.limits.max_key_bytes
        prefix = SIGNED_PREFIX if prefix is None else checked_key(prefix, most_bytes, "prefix")

        def is_shown(key: bytes) -> bool:
            return is_signed or not key.startswith(RESERVED_PREFIX)

        call = partial(self._scans.page, KeyRange(prefix, start, None, count), is_shown, wait)
        return await self._admission.run(call, timeout_s, wait, 0, READS_AT_ONCE)

    async def forget(self, peer_id: str, timeout_s: float) -> None:
        self._keyed()
        await self._forget(checked_id(peer_id), self._admission.checked(timeout_s))

    async def put_signed(
        self, name: str | bytes, value: bytes, timeout_s: float, *, wait: bool = True
    ) -> None:
        value = checked_bytes(value, "value", self.limits.max_payload_bytes - ENVELOPE_BYTES)
        await self._write_signed(name, value, timeout_s, wait)

    async def get_signed(
        self, writer: str, name: str | bytes, timeout_s: float, *, wait: bool = True
    ) -> bytes | None:
        call = partial(self._signed_values().read, checked_id(writer), self._signed_name(name))
        return await self._admission.run(call, timeout_s, wait)

    async def delete_signed(
        self, name: str | bytes, timeout_s: float, *, wait: bool = True
    ) -> None:
        await self._write_signed(name, None, timeout_s, wait)

    async def restore_signed(
        self, key: bytes, envelope: bytes, version: str, timeout_s: float
    ) -> None:
        """Store a signed value for a remote client, as `page` has given it."""
        call = partial(self._signed_values().restore, key, envelope, parse_version(version))
        await self._admission.run(call, timeout_s, False, len(envelope), WRITE_WEIGHT)

    async def _write_signed(
        self, name: str | bytes, value: bytes | None, timeout_s: float, wait: bool
    ) -> None:
        write, max_bytes = self._signed_values().write, self.limits.max_payload_bytes
        call, size = partial(write, self._signed_name(name), value, max_bytes), len(value or b"")
        await self._admission.run(call, timeout_s, wait, size, WRITE_WEIGHT)

    def _signed_values(self) -> SignedValues:
        self._keyed()
        return self._signed

    def _signed_name(self, name: str | bytes) -> bytes:
        return checked_key(name, self.limits.max_key_bytes, "name")

    async def _route_to(self, target: Target, timeout_s: float, wait: bool) -> Route:
        if self._look_up is not None:
            return await self._admission.run(partial(self._look_up, target), timeout_s, wait)
        call = partial(self._routing.call, target, "lookup", b"", trace=True)
        return ROUTE.decode(await self._admission.run(call, timeout_s, wait))

    def _looked_up(self, request: Forward) -> bytes:
        return encode((self._routing.table.own.record, request.trace or ()))

    def _require_keys(self) -> None:
        if not self.topology.has_keys:
            raise Unsupported(
                f"keys have no owner in the {self.topology.name} topology, which only routes to "
                "peers; they have one in the resilient topology"
            )

    def _keyed(self) -> Keyspace:
        if self.store is None:
            self._require_keys()
            raise Unsupported(
                f"the {self.topology.name} topology stores no values; "
                "only the resilient topology has values and coordination"
            )
        return self._store

    def _routable(self, peer: str | PeerRecord) -> str | PeerRecord:
        target = checked_peer(peer)
        if isinstance(target, str) and not self.topology.routes_by_id:
            raise Unsupported(
                f"the {self.topology.name} topology routes only to full addresses: "
                "give the peer's coordinates with its id"
            )
        return target
