"""One end of a simulated connection: when each frame arrives, in which order, and how it ends."""

from functools import partial
from typing import TYPE_CHECKING

from overlay.core.conditions import SEGMENT_BYTES, Conditions, NetworkConditions, Pacer
from overlay.core.errors import ProtocolError
from overlay.core.messages import CHUNK_BYTES, Frame, Hello, may_overtake
from overlay.node.ports import Receiver
from overlay.transport.shaping.capacity import Share

if TYPE_CHECKING:
    from overlay.sim.network import SimPeer

_MIN_SEGMENT_GAP_S = 0.02


class LinkEnd:
    __slots__ = (
        "_arrives_at",
        "_conditions",
        "_latency_s",
        "_network",
        "_not_before",
        "_pacer",
        "_shaped_by",
        "_share",
        "dialed",
        "far",
        "far_peer",
        "peer",
        "receiver",
    )

    def __init__(
        self, peer: "SimPeer", far_peer: "SimPeer", latency_s: float, *, dialed: bool
    ) -> None:
        self.peer, self.far_peer = peer, far_peer
        self.dialed = dialed
        self.far: LinkEnd | None = None
        """None once it is known to be closed, so that the two ends are no cycle of garbage."""
        self.receiver: Receiver | None = None
        self._network = peer.network
        self._latency_s = latency_s
        self._arrives_at = self._not_before = 0.0
        """Of all that has been sent, and of all that cannot be overtaken."""
        self._pacer: Pacer | None = None
        self._shaped_by: NetworkConditions | None = None
        self._conditions: Conditions
        self._share: Share | None = None
        """Made when the peer is first given a bandwidth of its own."""

    @property
    def queued_bytes(self) -> int:
        waiting = self._share.queued_bytes if self._share else 0
        if self._pacer is not None:
            waiting += self._pacer.unsent_bytes(self._network.loop.now, self._conditions)
        return waiting

    def open(self, theirs: Hello, ours: Hello) -> None:
        self.peer.links[self] = None
        self.receiver = self.peer.node.host.link_opened(self, theirs, ours)
        if self.receiver is None:
            self.close()

    def send(self, frame: Frame) -> bool:
        if self._shaped_by is not self._network.conditions:
            self._reshape()
        return self._share.send(frame) if self._share else self._send(frame)

    def _reshape(self) -> None:
        network, peer = self._network, self.peer
        self._shaped_by = conditions = network.conditions
        self._conditions = network.conditions_between(peer, self.far_peer, self._latency_s)
        rate = conditions.peer_bandwidth_bps(peer.site) if conditions else 0.0
        if self._share is None and rate:
            self._share = Share(peer.capacity, self._send, self._hand_over)
        if self._share is not None:
            peer.capacity.set(rate)
            their_site = self.far_peer.site
            self._share.their_bps = conditions.peer_bandwidth_bps(their_site) if conditions else 0.0

    def _send(self, frame: Frame) -> bool:
        size = self._network.count(frame)
        self.peer.traffic.count(frame, size)
        if self.peer.bytes_per_s or self.far_peer.bytes_per_s:
            self._transmit(size)
        overtakes = self._network.conditions is not None and may_overtake(frame, size)
        when = self.next_arrival(size, overtakes)
        if self.far is not None:
            self._network.post(when, self.far._arrive, frame)
        return True

    def _transmit(self, size: int) -> None:
        """Occupy a narrow link for as long as this takes. The far end sees it arrive in pieces."""
        rate = min(filter(None, (self.peer.bytes_per_s, self.far_peer.bytes_per_s)))
        first_byte_at = self.next_arrival()
        self._arrives_at += size / rate
        self._arrive_in_parts(first_byte_at, self._arrives_at, rate)

    def _arrive_in_parts(self, when: float, until: float, bytes_per_s: float) -> None:
        gap_s = max(_MIN_SEGMENT_GAP_S, SEGMENT_BYTES / bytes_per_s)
        while self.far is not None and (when := when + gap_s) < until:
            self._network.carry(self.peer, self.far_peer, when, self.far._receive_part)

    def _receive_part(self) -> None:
        if self.receiver is not None:
            self.receiver.bytes_received()

    def close(self) -> None:
        self.receiver = None
        self.peer.links.pop(self, None)
        if self._share is None:
            self._send_close()
        else:
            self._share.after_sending(self._send_close)

    def _send_close(self) -> None:
        when = self.next_arrival()
        if self.far is not None:
            self._network.carry(self.peer, self.far_peer, when, self.far._receive_close)

    def _receive_close(self) -> None:
        self.far = None
        if self._share is None:
            self._lose()
        else:
            self._share.after_receiving(self._lose)

    def next_arrival(self, size: int = 0, overtakes: bool = False) -> float:
        if self._network.conditions is None:
            when = self._network.loop.now + self._latency_s + self.far_peer.lag_s
        else:
            when = self._shaped_arrival(size, overtakes) + self.far_peer.lag_s
        if overtakes:
            when = self._not_before = max(when, self._not_before)
        else:
            when = max(when, self._arrives_at)
            if size <= CHUNK_BYTES:
                self._not_before = when
        if when > self._arrives_at:
            self._arrives_at = when
        return when

    def _shaped_arrival(self, size: int, overtakes: bool) -> float:
        network = self._network
        if self._shaped_by is not network.conditions:
            self._reshape()
        self._pacer = self._pacer or Pacer(network.rng)
        schedule = self._pacer.overtake if overtakes else self._pacer.schedule
        first_byte_at, when = schedule(network.loop.now, size, self._conditions)
        if self._conditions.bandwidth_bps:
            self._arrive_in_parts(first_byte_at, when, self._conditions.bandwidth_bps / 8)
        return when

    def _arrive(self, frame: Frame) -> None:
        peer = self.peer
        if peer.frozen or peer.side != self.far_peer.side or self._network.cuts:
            self._network.land(self.far_peer, peer, partial(self._receive, frame))
        else:
            self._receive(frame)

    def _receive(self, frame: Frame) -> None:
        if self._shaped_by is not self._network.conditions:
            self._reshape()
        if self._share is None:
            self._hand_over(frame)
        elif self.receiver is not None:
            try:
                self._share.receive(frame)
            except ProtocolError:
                self.reset()

    def _hand_over(self, frame: Frame) -> None:
        if self.receiver is not None:
            try:
                self.receiver.frame_received(frame)
            except ProtocolError:
                self.reset()

    def reset(self) -> None:
        self._lose()
        self.close()

    def _lose(self) -> None:
        receiver, self.receiver = self.receiver, None
        self.peer.links.pop(self, None)
        if receiver is not None:
            receiver.link_lost()
