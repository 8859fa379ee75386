"""Serves a watch, a subscription or an announcement for as long as its client stays connected."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AbstractAsyncContextManager, suppress
from typing import Any, NamedTuple

from aiohttp import web

from overlay.api.event_format import (
    CUT_OFF,
    EVENT_STREAM,
    KEEP_ALIVE,
    KEEP_ALIVE_S,
    format_error,
    format_event,
)
from overlay.core.errors import OverlayError
from overlay.transport.sockets import set_tcp_option

_UNACKNOWLEDGED_MS = 15_000


class Events(NamedTuple):
    opening: AbstractAsyncContextManager[AsyncIterator[Any] | None]
    """It gives None if there is only the connection to hold."""
    view: Callable[[Any], object] = lambda event: event


async def serve_events(
    request: web.BaseRequest,
    events: Events,
    headers: Mapping[str, str],
    is_cut_off: Callable[[], bool],
) -> web.StreamResponse:
    """Answer a request with server-sent events.

    The response starts once the stream is open. A lost connection cancels this.
    """

    def comment() -> bytes:
        return CUT_OFF if is_cut_off() else KEEP_ALIVE

    response = web.StreamResponse(headers={**headers, "Content-Type": EVENT_STREAM})
    async with events.opening as source:
        with suppress(ConnectionError):
            await response.prepare(request)
            if source is None:
                await _hold(request, response, comment)
            elif request.method != "HEAD":
                await _pass_on(source, events.view, response, comment)
    return response


async def _hold(
    request: web.BaseRequest, response: web.StreamResponse, comment: Callable[[], bytes]
) -> None:
    # A client whose machine has died says nothing, and TCP would wait for a quarter of an hour.
    if request.transport is not None:
        set_tcp_option(request.transport, "TCP_USER_TIMEOUT", _UNACKNOWLEDGED_MS)
    while True:
        await response.write(comment())
        await asyncio.sleep(KEEP_ALIVE_S)


async def _pass_on(
    source: AsyncIterator[Any],
    view: Callable[[Any], object],
    response: web.StreamResponse,
    comment: Callable[[], bytes],
) -> None:
    event, told = b"", None
    while True:
        if comment() != told or not event:
            told = comment()
            event = told + event
        await response.write(event)
        try:
            async with asyncio.timeout(KEEP_ALIVE_S):
                event = format_event(view(await anext(source)))
        except OverlayError as error:
            await response.write(format_error(error))
            return
        except TimeoutError:
            event = b""
