"""Sends each HTTP request through the guard to its handler, and turns errors into responses."""

import logging
from collections.abc import Mapping

import msgspec
from aiohttp import web

from overlay.api.access import AccessControl, Unauthorized
from overlay.api.event_format import failure_of
from overlay.api.routes import API_HEADERS, ENDPOINTS, Api
from overlay.core import errors
from overlay.core.errors import InvalidInput, OverlayError
from overlay.security.handshake import CHALLENGE_PATH, DIAL_BACK_PATH, LINK_PATH, WALK_PATH
from overlay.transport.acceptor import Acceptor
from overlay.transport.http_server import Connection

log = logging.getLogger(__name__)

STATUS_OF: Mapping[type[OverlayError], int] = {
    errors.InvalidInput: 400,
    errors.ProtocolError: 400,
    Unauthorized: 401,
    errors.Refused: 403,
    errors.PeerNotFound: 404,
    errors.NoSuchHandler: 404,
    errors.NoSuchKey: 404,
    errors.Conflict: 409,
    errors.TooLarge: 413,
    errors.OverlayError: 500,
    errors.Unsupported: 501,
    errors.NoRoute: 502,
    errors.RoutingError: 502,
    errors.RemoteError: 502,
    errors.Tampered: 502,
    errors.Unreachable: 502,
    errors.NotRunning: 503,
    errors.Overloaded: 503,
    errors.Unavailable: 503,
    errors.Timeout: 504,
    errors.StorageFull: 507,
}
"""An error takes the status of its nearest class here."""


class Dispatcher:
    def __init__(self, access: AccessControl, acceptor: Acceptor, api: Api) -> None:
        self._access = access
        self._api = api
        self._peer_routes = {
            ("GET", LINK_PATH): acceptor.link,
            ("GET", CHALLENGE_PATH): acceptor.challenge,
            ("POST", WALK_PATH): acceptor.walk,
            ("GET", DIAL_BACK_PATH): acceptor.dial_back,
        }

    async def serve(self, request: web.BaseRequest, connection: Connection) -> web.StreamResponse:
        try:
            self._access.check_site(request)
            if handler := self._peer_routes.get((request.method, request.path)):
                self._access.check_peer(request)
                return await handler(request, connection)
            response = await self._serve_api(request, connection)
        except OverlayError as error:
            if isinstance(error, errors.Refused | errors.ProtocolError):
                log.info("refused a request from %s: %s", request.remote, error)
            response = _failure(error)
        except Exception:
            log.exception("internal error while serving %r", request.path)
            if request.writer.output_size:
                connection.drop()
            response = _failure(OverlayError("internal error; see the peer's log"))
        response.headers.update(API_HEADERS)
        return response

    async def _serve_api(
        self, request: web.BaseRequest, connection: Connection
    ) -> web.StreamResponse:
        method = "GET" if request.method == "HEAD" else request.method
        here = {each.method: each for each in ENDPOINTS if each.path == request.path}
        endpoint = here.get(method)
        if endpoint is None or endpoint.needs_token:
            self._access.check_token(request)
        if endpoint is not None:
            return await self._api.serve(endpoint, request, connection)
        if not here:
            return _failure(InvalidInput("no such path; /openapi.json lists them"), 404)
        response = _failure(InvalidInput(f"this path takes {' or '.join(here)}"), 405)
        response.headers["Allow"] = ", ".join(here)
        return response


def _failure(error: OverlayError, status: int | None = None) -> web.Response:
    status = status or next(STATUS_OF[kind] for kind in type(error).__mro__ if kind in STATUS_OF)
    body = msgspec.json.encode(failure_of(error))
    response = web.Response(status=status, body=body, content_type="application/json")
    if isinstance(error, Unauthorized):
        response.headers["WWW-Authenticate"] = "Bearer"
    return response
