"""Finds out whether other peers can dial this one, before it takes a place that needs that.

A newcomer names its address and a token in its walk packet. The bootstrap peer presents the token
at that address, and does not say how that went. So the check tells nobody about another's ports.
"""

import asyncio

from msgspec.structs import replace

from overlay.core.errors import OverlayError
from overlay.core.limits import Limits
from overlay.core.messages import WalkPacket, WalkReport
from overlay.node.ports import Transport
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.runtime import Runtime

_PATIENCE_S = 3.0
_DIAL_TIMEOUT_S = 10.0


class Undialable(OverlayError):
    """The check has failed. The peer goes on as an outbound-only one, so no caller sees this."""


class DialBack:
    def __init__(
        self,
        runtime: Runtime,
        transport: Transport,
        limits: Limits,
        detector: FailureDetector,
        address: str | None,
        token: int,
        is_vouched_for: bool,
    ) -> None:
        """Without an `address`, it only serves others. One that `is_vouched_for` is taken to be
        right if the bootstrap peer declines to try it.
        """
        self._runtime = runtime
        self._transport = transport
        self._limits = limits
        self._detector = detector
        self._unconfirmed = address
        self._token = token
        self._is_vouched_for = is_vouched_for
        self._arrivals: list[asyncio.Future[None]] = []
        self._dials = 0

    @property
    def is_busy(self) -> bool:
        return self._dials >= self._limits.max_walks

    def ask(self, packet: WalkPacket) -> WalkPacket:
        if self._unconfirmed is None:
            return packet
        return replace(packet, address=self._unconfirmed, token=self._token)

    def arrived(self, token: int) -> None:
        if token == self._token:
            self._unconfirmed = None
            while self._arrivals:
                self._arrivals.pop().set_result(None)

    async def confirm(self, report: WalkReport, walk_s: float) -> None:
        """Raises `Undialable`. A dial takes fewer round trips than the walk that asked for it."""
        if (address := self._unconfirmed) is None or report.dials_back is None:
            return
        if not report.dials_back:
            if self._is_vouched_for:
                return
            raise Undialable(f"its connections come from another address than {address}")
        self._arrivals = [asyncio.get_running_loop().create_future()]
        await self._runtime.first(self._arrivals[:], _PATIENCE_S + walk_s)
        if self._arrivals and (slack_s := self._detector.slack_s):
            await self._runtime.first(self._arrivals[:], slack_s)
        if self._unconfirmed is not None:
            raise Undialable(f"the bootstrap peer cannot reach it at {address}")

    def serve(self, packet: WalkPacket) -> bool:
        """Whether a dial is under way."""
        if packet.address is None:
            return False
        self._dials += 1
        self._runtime.spawn(self._dial(packet.address, packet.token))
        return True

    async def _dial(self, address: str, token: int) -> None:
        try:
            dialing = self._transport.dial_back(address, token)
            await self._runtime.within(_DIAL_TIMEOUT_S, dialing, address)
        finally:
            self._dials -= 1
