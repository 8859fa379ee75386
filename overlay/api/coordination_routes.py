"""The routes for conditional writes, watches, discovery and topics."""

from overlay.api.event_stream import Events
from overlay.api.openapi import Endpoint
from overlay.api.query import Call
from overlay.api.schemas import NO_VALUE, Announcements, KeyState, Probe, Written
from overlay.core.coordination import MAX_DISCOVERED
from overlay.core.errors import InvalidInput
from overlay.core.records import TopicMessage, TreePlace
from overlay.node.node import Node


class CoordinationApi:
    def __init__(self, node: Node) -> None:
        self._node = node

    async def get_entry(self, call: Call) -> KeyState:
        key, timeout_s = call.query.key(), call.query.timeout_s()
        return KeyState(await self._node.coordination.get_entry(key, timeout_s, wait=False))

    async def compare_and_set(self, call: Call) -> Written:
        query = call.query
        version = None if (text := query.text("if_version")) == NO_VALUE else text
        entry = await self._node.coordination.compare_and_set(
            query.key(),
            call.body,
            version,
            query.ttl_s(),
            query.timeout_s(),
            wait=False,
            named=query.request_id(),
        )
        return Written(entry.version, entry.ttl)

    async def watch(self, call: Call) -> Events:
        query = call.query
        return Events(self._node.coordination.watch(query.key(), query.timeout_s()), KeyState)

    async def announce(self, call: Call) -> Events:
        name, timeout_s = call.query.raw("name"), call.query.timeout_s()
        return Events(self._node.coordination.announce(name, call.body, timeout_s))

    async def discover(self, call: Call) -> Announcements:
        query = call.query
        limit = query.number("limit") if "limit" in query else MAX_DISCOVERED
        if limit != int(limit):
            raise InvalidInput(f"the parameter limit must be a whole number, not {limit:g}")
        return Announcements(
            await self._node.coordination.discover(
                query.raw("name"), int(limit), query.timeout_s(), wait=False
            )
        )

    async def subscribe(self, call: Call) -> Events:
        topic, timeout_s = call.query.raw("topic"), call.query.timeout_s()
        return Events(self._node.coordination.subscribe(topic, timeout_s))

    async def publish(self, call: Call) -> Probe:
        topic, timeout_s = call.query.raw("topic"), call.query.timeout_s()
        await self._node.coordination.publish(topic, call.body, timeout_s, wait=False)
        return Probe(ok=True)

    async def tree(self, call: Call) -> TreePlace:
        return self._node.coordination.place_in_tree(call.query.raw("topic"))


_KEYED = "key", "key_hex", "timeout"

COORDINATION_ENDPOINTS = (
    Endpoint(
        "GET",
        "/v1/entries",
        CoordinationApi.get_entry,
        "A key's value with its version and the time that it has left, or null.",
        KeyState,
        optional=_KEYED,
    ),
    Endpoint(
        "PUT",
        "/v1/entries",
        CoordinationApi.compare_and_set,
        "Store the body if the key has this version; otherwise 409 with the code conflict.",
        Written,
        required=("if_version",),
        optional=(*_KEYED, "ttl", "request_id", "repeat"),
        takes_body=True,
    ),
    Endpoint(
        "GET",
        "/v1/watch",
        CoordinationApi.watch,
        "A key's present state, and then its changes.",
        KeyState,
        optional=_KEYED,
        streams=True,
    ),
    Endpoint(
        "POST",
        "/v1/announcements",
        CoordinationApi.announce,
        "Announce this peer, with the body as the payload, until the connection ends.",
        Probe,
        required=("name",),
        optional=("timeout",),
        takes_body=True,
        streams=True,
    ),
    Endpoint(
        "GET",
        "/v1/announcements",
        CoordinationApi.discover,
        "The peers that are announced under a name.",
        Announcements,
        required=("name",),
        optional=("limit", "timeout"),
    ),
    Endpoint(
        "GET",
        "/v1/messages",
        CoordinationApi.subscribe,
        "What is published to a topic from the start of the response on.",
        TopicMessage,
        required=("topic",),
        optional=("timeout",),
        streams=True,
    ),
    Endpoint(
        "POST",
        "/v1/messages",
        CoordinationApi.publish,
        "Publish the body to a topic.",
        Probe,
        required=("topic",),
        optional=("timeout",),
        takes_body=True,
    ),
    Endpoint(
        "GET",
        "/v1/tree",
        CoordinationApi.tree,
        "This peer's place in a topic's tree.",
        TreePlace,
        required=("topic",),
    ),
)
