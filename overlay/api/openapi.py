"""How an endpoint is declared, and the OpenAPI document that follows from the declarations."""

from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import msgspec

from overlay.api.event_format import EVENT_STREAM
from overlay.api.schemas import NO_VALUE
from overlay.core.coordination import MAX_DISCOVERED
from overlay.core.geometry import MAX_RADIUS
from overlay.core.limits import DEFAULT_TIMEOUT_S, MAX_TIMEOUT_S
from overlay.core.records import Failure
from overlay.core.scans import PAGE_KEYS

JSON = "application/json"
BINARY = "application/octet-stream"

_STREAM = (
    "Server-sent events. The data of each is JSON, as x-event-data describes it. An event of the "
    "type error holds a Failure, and is the last."
)
_TEXT = {"type": "string"}
_FLAG = {"type": "boolean", "default": False}
_PARAMETERS: Mapping[str, tuple[str, Mapping[str, Any]]] = {
    "key": ("A key, as percent-encoded bytes.", _TEXT),
    "key_hex": ("A key, in hexadecimal.", _TEXT),
    "peer": ("A peer's id.", {"type": "string", "pattern": "^[0-9a-f]{32}$"}),
    "r": (
        "The peer's radius. With theta, it makes a full address.",
        {"type": "number", "minimum": 0, "maximum": MAX_RADIUS},
    ),
    "theta": ("The peer's angle, in radians.", {"type": "number"}),
    "handler": ("The name under which the peer registered its handler.", _TEXT),
    "if_version": (
        f"The version that the key must have. For a put, {NO_VALUE} asks that it has no value.",
        _TEXT,
    ),
    "name": ("The name of a service, a lock or a signed value, as percent-encoded bytes.", _TEXT),
    "topic": ("The name of a topic, as percent-encoded bytes.", _TEXT),
    "limit": (
        "Of more than this many, a random sample is returned.",
        {"type": "integer", "minimum": 1, "maximum": MAX_DISCOVERED, "default": MAX_DISCOVERED},
    ),
    "prefix": ("What the keys start with, as percent-encoded bytes.", _TEXT),
    "start": ("The key to start at, in hexadecimal: the last page's next.", _TEXT),
    "count": (
        "The most entries to return.",
        {"type": "integer", "minimum": 1, "maximum": PAGE_KEYS, "default": PAGE_KEYS},
    ),
    "version": ("The version that the entry was listed with.", _TEXT),
    "claim": (
        "Random, and the same from the first claim of a lock to its release.",
        {"type": "string", "pattern": "^[0-9a-f]{16}$"},
    ),
    "wait": ("Whether to take or keep a place in the lock's queue.", _FLAG),
    "token": ("The holder's token, which makes the claim a renewal.", {"type": "integer"}),
    "request_id": (
        "Makes the write safe to send again, to any peer: 48 random hexadecimal digits, and then "
        "the time of the first attempt, in microseconds since 1970, in 16 more.",
        {"type": "string", "pattern": "^[0-9a-f]{64}$"},
    ),
    "repeat": ("Whether a write with this request_id has been sent before.", _FLAG),
    "ttl": (
        "Seconds after which the value, or the lock's lease, expires.",
        {"type": "number", "exclusiveMinimum": 0},
    ),
    "timeout": (
        "Seconds to wait for the answer.",
        {
            "type": "number",
            "exclusiveMinimum": 0,
            "maximum": MAX_TIMEOUT_S,
            "default": DEFAULT_TIMEOUT_S,
        },
    ),
}


@dataclass(frozen=True, slots=True)
class Endpoint:
    method: str
    path: str
    handler: Callable[..., Awaitable[object]]
    summary: str
    returns: type | str
    """The type of a JSON response, or the media type of any other."""
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    takes_body: bool = False
    needs_token: bool = True
    streams: bool = False
    """Whether the response is server-sent events. `returns` is then the type of each one's data."""


def describe(endpoints: Iterable[Endpoint]) -> dict[str, Any]:
    endpoints = list(endpoints)
    shapes = [Failure, *(each.returns for each in endpoints if isinstance(each.returns, type))]
    references, components = msgspec.json.schema_components(
        shapes, ref_template="#/components/schemas/{name}"
    )
    schemas = dict(zip(shapes, references, strict=True))
    paths: dict[str, dict[str, Any]] = {}
    for endpoint in endpoints:
        paths.setdefault(endpoint.path, {})[endpoint.method.lower()] = _operation(endpoint, schemas)
    return {
        "openapi": "3.1.0",
        "info": {"title": "overlay peer", "version": "1"},
        "paths": paths,
        "components": {
            "schemas": _with_portable_patterns(components),
            "securitySchemes": {
                "token": {
                    "type": "http",
                    "scheme": "bearer",
                    "description": "Needed only when the network has a secret.",
                }
            },
        },
    }


def _operation(endpoint: Endpoint, schemas: Mapping[type, Any]) -> dict[str, Any]:
    returns = endpoint.returns
    content: dict[str, Any]
    if isinstance(returns, str):
        content = {returns: {}}
    elif endpoint.streams:
        content = {EVENT_STREAM: {"x-event-data": schemas[returns]}}
    else:
        content = {JSON: {"schema": schemas[returns]}}
    parameters = {name: _PARAMETERS[name] for name in endpoint.required + endpoint.optional}
    operation: dict[str, Any] = {
        "operationId": endpoint.handler.__name__,
        "summary": endpoint.summary,
        "security": [{"token": []}, {}] if endpoint.needs_token else [],
        "parameters": [
            {
                "name": name,
                "in": "query",
                "required": name in endpoint.required,
                "description": description,
                "schema": schema,
            }
            for name, (description, schema) in parameters.items()
        ],
        "responses": {
            "200": {"description": _STREAM if endpoint.streams else "Success.", "content": content},
            "default": {
                "description": "An error.",
                "content": {JSON: {"schema": schemas[Failure]}},
            },
        },
    }
    if endpoint.takes_body:
        operation["requestBody"] = {"content": {BINARY: {}}}
    return operation


def _with_portable_patterns(schema: Any) -> Any:
    r"""The schema with its patterns in JavaScript's dialect.

    JSON Schema's regular expressions are JavaScript's, which spell Python's `\Z` as `$`.
    """
    if isinstance(schema, dict):
        return {name: _with_portable_patterns(value) for name, value in schema.items()}
    if isinstance(schema, list):
        return [_with_portable_patterns(each) for each in schema]
    if isinstance(schema, str) and schema.endswith(r"\Z"):
        return schema.removesuffix(r"\Z") + "$"
    return schema
