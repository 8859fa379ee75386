"""Runs a dashboard on a listening socket."""

import asyncio
import socket

from aiohttp import web

from overlay.dashboard.monitor import Monitor
from overlay.dashboard.routes import Routes
from overlay.dashboard.sources import Source, roster_of
from overlay.swarm import Swarm

_GRACE_S = 1.0


async def serve(source: Source, listening: socket.socket, token: str, probes_per_s: float) -> None:
    """Until cancelled. What a network's secret guards, the dashboard guards with its token."""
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
