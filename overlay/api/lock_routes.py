"""The routes for locks. The peer keeps nothing for a client, so any peer can take the next call."""

import re

from msgspec.structs import replace

from overlay.api.event_stream import Events
from overlay.api.openapi import Endpoint
from overlay.api.query import Call, Query
from overlay.api.schemas import Holder
from overlay.core.errors import InvalidInput
from overlay.core.locks import DEFAULT_TTL_S, Standing
from overlay.node.node import Node
from overlay.node.recipes.lock import checked_claim


class LockApi:
    _node: Node

    async def claim_lock(self, call: Call) -> Standing:
        query = call.query
        ttl_s = query.number("ttl") if "ttl" in query else DEFAULT_TTL_S
        claim = checked_claim(_claim_id(query), ttl_s, call.body, query.flag("wait"))
        if "token" in query:
            claim = replace(claim, waits=False, token=query.whole("token", 1, (1 << 62) - 1))
        return await self._node.coordination.ask_lock(query.raw("name"), claim, query.timeout_s())

    async def release_lock(self, call: Call) -> Standing:
        name, timeout_s = call.query.raw("name"), call.query.timeout_s()
        return await self._node.coordination.ask_lock(name, _claim_id(call.query), timeout_s)

    async def lock_holder(self, call: Call) -> Holder:
        name, timeout_s = call.query.raw("name"), call.query.timeout_s()
        return Holder(await self._node.coordination.lock_holder(name, timeout_s, wait=False))

    async def watch_lock(self, call: Call) -> Events:
        name, timeout_s = call.query.raw("name"), call.query.timeout_s()
        return Events(self._node.coordination.watch_lock(name, timeout_s), Holder)


def _claim_id(query: Query) -> str:
    if not re.fullmatch("[0-9a-f]{16}", text := query.text("claim")):
        raise InvalidInput(f"a claim is named by 16 random hexadecimal digits, not {text!r:.80}")
    return text


LOCK_ENDPOINTS = (
    Endpoint(
        "PUT",
        "/v1/locks",
        LockApi.claim_lock,
        "Claim a lock, with the body as its value, or renew it. It is safe to repeat.",
        Standing,
        required=("name", "claim"),
        optional=("ttl", "wait", "token", "timeout"),
        takes_body=True,
    ),
    Endpoint(
        "DELETE",
        "/v1/locks",
        LockApi.release_lock,
        "Give up a lock, or a place in its queue.",
        Standing,
        required=("name", "claim"),
        optional=("timeout",),
    ),
    Endpoint(
        "GET",
        "/v1/locks",
        LockApi.lock_holder,
        "Who holds a lock, or null.",
        Holder,
        required=("name",),
        optional=("timeout",),
    ),
    Endpoint(
        "GET",
        "/v1/locks/watch",
        LockApi.watch_lock,
        "A lock's present holder, and then each change.",
        Holder,
        required=("name",),
        optional=("timeout",),
        streams=True,
    ),
)
