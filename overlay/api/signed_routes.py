"""The routes for signed values."""

from overlay.api.openapi import BINARY, Endpoint
from overlay.api.query import Call
from overlay.api.schemas import Probe
from overlay.core.errors import NoSuchKey, Refused
from overlay.node.node import Node


class SignedApi:
    _node: Node

    async def get_signed(self, call: Call) -> bytes:
        query = call.query
        writer, name, timeout_s = query.text("peer"), query.raw("name"), query.timeout_s()
        if (value := await self._node.get_signed(writer, name, timeout_s, wait=False)) is None:
            raise NoSuchKey("no such signed value")
        return value

    async def put_signed(self, call: Call) -> Probe:
        name = _name_to_sign(call)
        await self._node.put_signed(name, call.body, call.query.timeout_s(), wait=False)
        return Probe(ok=True)

    async def delete_signed(self, call: Call) -> Probe:
        await self._node.delete_signed(_name_to_sign(call), call.query.timeout_s(), wait=False)
        return Probe(ok=True)

    async def restore_signed(self, call: Call) -> Probe:
        query = call.query
        key, version = query.hexadecimal("key_hex"), query.text("version")
        await self._node.restore_signed(key, call.body, version, query.timeout_s())
        return Probe(ok=True)


def _name_to_sign(call: Call) -> bytes:
    """Every member can derive the API token, so that alone must not make a peer sign."""
    if not call.is_local:
        raise Refused("a peer signs values only for clients on its own machine")
    return call.query.raw("name")


SIGNED_ENDPOINTS = (
    Endpoint(
        "GET",
        "/v1/signed",
        SignedApi.get_signed,
        "The value that a peer has signed under a name, or 404 with the code no_such_key.",
        BINARY,
        required=("peer", "name"),
        optional=("timeout",),
    ),
    Endpoint(
        "PUT",
        "/v1/signed",
        SignedApi.put_signed,
        "Have this peer sign and store the body. 403 unless the client is on its machine.",
        Probe,
        required=("name",),
        optional=("timeout",),
        takes_body=True,
    ),
    Endpoint(
        "DELETE",
        "/v1/signed",
        SignedApi.delete_signed,
        "Delete one of this peer's signed values. 403 unless the client is on its machine.",
        Probe,
        required=("name",),
        optional=("timeout",),
    ),
    Endpoint(
        "PUT",
        "/v1/signed/entries",
        SignedApi.restore_signed,
        "Store a signed value as the GET has listed it, unless a later one is there.",
        Probe,
        required=("key_hex", "version"),
        optional=("timeout",),
        takes_body=True,
    ),
)
