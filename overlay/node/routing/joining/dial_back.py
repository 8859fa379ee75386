"""Finds out whether other peers can dial this one, before it takes a place that needs that.

A newcomer names its address and a token in its walk packet. The bootstrap peer presents the token
at that address, and does not say how that went. So the check tells nobody about another's ports.
"""

from msgspec.structs import replace

from overlay.core.errors import OverlayError
from overlay.core.messages import WalkPacket, WalkReport
from overlay.node.ports import Transport
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.runtime import Runtime, Signal

_PATIENCE_S = 3.0
_DIAL_TIMEOUT_S = 10.0


class Undialable(OverlayError):
    """The check has failed. The peer goes on as an outbound-only one, so no caller sees this."""


class DialBack:
    def __init__(
        self,
        runtime: Runtime,
        transport: Transport,
        detector: FailureDetector,
        is_vouched_for: bool,
    ) -> None:
        """An address that `is_vouched_for` counts as right if the bootstrap peer won't try it."""
        self._runtime = runtime
        self._transport = transport
        self._detector = detector
        self.unconfirmed: str | None = None
        """The address to check. A topology that has no outbound-only peers sets none."""
        self._is_vouched_for = is_vouched_for
        self._arrival = Signal(runtime)
        self._dials = 0

    @property
    def is_busy(self) -> bool:
        return self._dials >= self._runtime.limits.max_walks

    def ask(self, packet: WalkPacket) -> WalkPacket:
        if self.unconfirmed is None:
            return packet
        return replace(packet, address=self.unconfirmed, token=self._runtime.incarnation)

    def arrived(self, token: int) -> None:
        if token == self._runtime.incarnation:
            self.unconfirmed = None
            self._arrival.notify()

    async def confirm(self, report: WalkReport, walk_s: float) -> None:
        """Await the token, or raise `Undialable`. A dial is quicker than the walk was."""
        if (address := self.unconfirmed) is None or report.dials_back is None:
            return
        if not report.dials_back:
            if self._is_vouched_for:
                return
            raise Undialable(f"its connections come from another address than {address}")
        await self._arrival.wait(_PATIENCE_S + walk_s)
        if self.unconfirmed is not None and (slack_s := self._detector.slack_s):
            await self._arrival.wait(slack_s)
        if self.unconfirmed is not None:
            raise Undialable(f"the bootstrap peer cannot reach it at {address}")

    def serve(self, packet: WalkPacket) -> bool:
        """Dial the newcomer back if it has asked for that, and say whether it has."""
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
