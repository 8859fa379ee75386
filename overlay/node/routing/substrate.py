"""What every topology is built on."""

from overlay.core.records import PeerRecord
from overlay.core.ring import position_of_id, theta_of
from overlay.node.ports import Keyring, Transport
from overlay.node.routing.forwarding.router import MessageRouter
from overlay.node.routing.joining.bootstrap import Bootstrap, JoinOptions
from overlay.node.routing.joining.dial_back import DialBack
from overlay.node.routing.joining.duplicate_ids import DuplicateCheck
from overlay.node.routing.joining.exploration_walk import Explorer
from overlay.node.routing.joining.isolation import Isolation
from overlay.node.routing.neighbors.dials import Dials
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.link_manager import LinkManager
from overlay.node.routing.neighbors.load import LoadMeter
from overlay.node.routing.neighbors.table import Table
from overlay.node.runtime import Runtime


class Substrate:
    """One peer's links, failure detection, forwarding and ways into a network, assembled."""

    def __init__(
        self, runtime: Runtime, transport: Transport, keyring: Keyring, options: JoinOptions
    ) -> None:
        self.runtime, self.keyring = runtime, keyring
        theta = theta_of(position_of_id(options.peer_id))
        self.table = table = Table(PeerRecord(options.peer_id, options.address, 0.0, theta, 0.0))
        self.links = links = LinkManager(runtime, table)
        self.detector = detector = FailureDetector(runtime, table, links)
        self.dials = Dials(runtime, transport, table, detector)
        self.meter = LoadMeter(runtime, table, links, detector)
        self.router = MessageRouter(runtime, table, links, detector)
        self.duplicates = DuplicateCheck(runtime, transport, table.id, links)
        self.dial_back = DialBack(runtime, transport, detector, options.vouches_for_address)
        self.bootstrap = Bootstrap(runtime, transport, self.duplicates, self.dial_back, options)
        self.explorer = Explorer(runtime, transport, table, detector, self.router)
        self.isolation = Isolation(runtime, table, links, detector, self.bootstrap)
