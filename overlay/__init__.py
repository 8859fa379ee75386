"""A peer-to-peer overlay that routes by hyperbolic coordinates.

These names are the whole public API. Each is imported on first use, so that a command which only
calls a peer's HTTP API does not wait for aiohttp to load.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from overlay.api.schemas import Status
    from overlay.client import ApiClient
    from overlay.core.addresses import parse_address, parse_addresses
    from overlay.core.conditions import Conditions
    from overlay.core.errors import (
        AppError,
        Conflict,
        ConnectionLost,
        HandlerError,
        InvalidInput,
        JoinFailed,
        ListenFailed,
        LockLost,
        NoRoute,
        NoSuchHandler,
        NotRunning,
        OverlayError,
        Overloaded,
        PeerNotFound,
        ProtocolError,
        Refused,
        RemoteError,
        RoutingError,
        StorageError,
        StorageFull,
        Tampered,
        Timeout,
        TooLarge,
        Unavailable,
        Unreachable,
        Unsupported,
    )
    from overlay.core.geometry import Coordinates
    from overlay.core.limits import Limits
    from overlay.core.records import (
        Announcement,
        Hop,
        LockHolder,
        Message,
        PeerRecord,
        Route,
        TopicMessage,
        VersionedValue,
    )
    from overlay.node.recipes.lock import Lock
    from overlay.node.routing.topologies.custom.interface import (
        BaseTopology,
        LastHop,
        Transit,
        remote,
    )
    from overlay.node.routing.topologies.custom.local_node import LocalNode
    from overlay.node.routing.topologies.declarations import (
        MapTopology,
        PaperTopology,
        ResilientTopology,
        make_topology,
    )
    from overlay.peer import Peer
    from overlay.run_context import RunContext
    from overlay.security.certificates import make_certificates
    from overlay.security.identity import Identity
    from overlay.security.secret import api_token, read_secret_file
    from overlay.security.tls import Tls

__all__ = [
    "Announcement",
    "ApiClient",
    "AppError",
    "BaseTopology",
    "Conditions",
    "Conflict",
    "ConnectionLost",
    "Coordinates",
    "HandlerError",
    "Hop",
    "Identity",
    "InvalidInput",
    "JoinFailed",
    "LastHop",
    "Limits",
    "ListenFailed",
    "LocalNode",
    "Lock",
    "LockHolder",
    "LockLost",
    "MapTopology",
    "Message",
    "NoRoute",
    "NoSuchHandler",
    "NotRunning",
    "OverlayError",
    "Overloaded",
    "PaperTopology",
    "Peer",
    "PeerNotFound",
    "PeerRecord",
    "ProtocolError",
    "Refused",
    "RemoteError",
    "ResilientTopology",
    "Route",
    "RoutingError",
    "RunContext",
    "Status",
    "StorageError",
    "StorageFull",
    "Tampered",
    "Timeout",
    "Tls",
    "TooLarge",
    "TopicMessage",
    "Transit",
    "Unavailable",
    "Unreachable",
    "Unsupported",
    "VersionedValue",
    "api_token",
    "make_certificates",
    "make_topology",
    "parse_address",
    "parse_addresses",
    "read_secret_file",
    "remote",
]

_HOMES = {
    "ApiClient": "client",
    "Conditions": "core.conditions",
    "Coordinates": "core.geometry",
    "Limits": "core.limits",
    "Announcement": "core.records",
    "TopicMessage": "core.records",
    "VersionedValue": "core.records",
    "Hop": "core.records",
    "LockHolder": "core.records",
    "Lock": "node.recipes.lock",
    "Message": "core.records",
    "PeerRecord": "core.records",
    "Route": "core.records",
    "MapTopology": "node.routing.topologies.declarations",
    "PaperTopology": "node.routing.topologies.declarations",
    "ResilientTopology": "node.routing.topologies.declarations",
    "make_topology": "node.routing.topologies.declarations",
    "BaseTopology": "node.routing.topologies.custom.interface",
    "LastHop": "node.routing.topologies.custom.interface",
    "Transit": "node.routing.topologies.custom.interface",
    "remote": "node.routing.topologies.custom.interface",
    "LocalNode": "node.routing.topologies.custom.local_node",
    "Peer": "peer",
    "RunContext": "run_context",
    "parse_address": "core.addresses",
    "parse_addresses": "core.addresses",
    "Identity": "security.identity",
    "make_certificates": "security.certificates",
    "api_token": "security.secret",
    "read_secret_file": "security.secret",
    "Tls": "security.tls",
    "Status": "api.schemas",
}
"""Where each name lives. The rest are errors."""

if not TYPE_CHECKING:  # A type checker that saw this would accept any misspelt name.

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        home = import_module(f"{__name__}.{_HOMES.get(name, 'core.errors')}")
        value = globals()[name] = getattr(home, name)
        return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
