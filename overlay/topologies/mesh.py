"""A mesh whose links are given, and whose peers find their coordinates by talking to neighbours.

The peers build a breadth-first tree from the best-linked one, and report the sizes of its branches
upwards. Each then shares out the directions around it among its children, as `overlay embed
--method tree` does. On such a layout greedy forwarding always delivers.

A peer that loses its parent begins a new epoch, in which the tree is built afresh. So no peer can
believe in a root that is gone. Coordinates change only where the new tree differs from the old.
"""

from math import asinh, atan2, cos, cosh, hypot, log, pi, sin, sinh, tan, tau
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from overlay import BaseTopology, LocalNode, OverlayError, PeerRecord, remote

MAX_RADIUS = 200.0
FILL = 0.98
"""A branch takes this much of its share of the directions. The rest is the margin for rounding."""
WIDEST = 1.4
"""Of a branch, to each side. At π/2 its link would have no length."""

Count = Annotated[int, Meta(ge=0, lt=1 << 48)]
Turn = Annotated[float, Meta(ge=-tau, le=tau)]


class Place(NamedTuple):
    r: Annotated[float, Meta(ge=0, le=MAX_RADIUS)]
    theta: Turn
    heading: Turn
    """The way that the link from the parent goes on, from the outward direction."""
    taken: Annotated[float, Meta(ge=0, le=WIDEST)]
    """The angle, to each side, that the way back to the parent takes up."""
    layout: tuple[str, Count]
    """The root, and the size of the network for which it has shared out its directions."""


class Advert(NamedTuple):
    """All that a peer tells one neighbour. The latest replaces the earlier ones."""

    epoch: Count
    root: tuple[Count, str]
    """The most links that the root has had, and its id."""
    depth: Count
    most_links: Count
    is_your_child: bool
    size: Count
    """Of its branch, for its parent."""
    your_place: Place | None
    needs_yours: bool
    """It has none from that neighbour, which may not have noticed that it was given up."""


class Mesh(BaseTopology):
    class Settings(Struct):
        settle_s: Annotated[float, Meta(ge=0.01, le=60)] = 0.5
        """A peer moves only once its part of the tree has not changed for this long."""

    settings: Settings
    needs_map = merges = True

    def __init__(self, node: LocalNode) -> None:
        super().__init__(node)
        self.heard: dict[str, tuple[int, Advert]] = {}
        self.told: dict[str, Advert] = {}
        self.epoch = self.depth = self.most_links = self.serial = 0
        self.root = 0, node.id
        self.parent: str | None = None
        self.children: dict[str, int] = {}
        """The size of each one's branch."""
        self.place: Place | None = None
        self.shares: dict[str, int] = {}
        """What the directions were last shared out by. A child that is lost leaves a gap."""
        self.changed_at = node.now()
        self.is_busy = self.is_due = False

    @property
    def settled(self) -> bool:
        return not self.is_busy

    async def join(self, contact: PeerRecord | None) -> None:
        self.review_soon()

    def linked(self, peer: PeerRecord) -> None:
        self.review_soon()

    def lost(self, peer: PeerRecord) -> None:
        self.heard.pop(peer.id, None)
        self.told.pop(peer.id, None)
        self.review_soon()

    @remote
    def advertise(self, sender: PeerRecord, serial: int, advert: Advert) -> None:
        last = self.heard.get(sender.id)
        if last is None or last[0] < serial:
            self.heard[sender.id] = serial, advert
        if advert.needs_yours:
            self.told.pop(sender.id, None)
        self.review_soon()

    def review_soon(self) -> None:
        self.is_due = True
        if not self.is_busy:
            self.is_busy = True
            self.node.spawn(self.review())

    async def review(self) -> None:
        """Follow the news in small steps, so that one advert answers many."""
        settle_s, is_quiet = self.settings.settle_s, False
        while self.is_due or not is_quiet:
            await self.node.sleep(settle_s / 20)
            self.is_due = False
            self.choose_tree()
            if is_quiet := self.node.now() - self.changed_at >= settle_s:
                self.lay_out()
            self.tell_neighbors()
        self.is_busy = False

    def choose_tree(self) -> None:
        heard = {peer_id: advert for peer_id, (_, advert) in sorted(self.heard.items())}
        self.most_links = max(self.most_links, len(self.node.neighbors))
        before = self.epoch, self.root, self.parent, self.children
        epoch = max([self.epoch, *(advert.epoch for advert in heard.values())])
        if epoch == self.epoch and self.parent is not None and self.parent not in heard:
            epoch += 1
        self.epoch, self.parent = epoch, None
        self.root, self.depth = (self.most_links, self.node.id), 0
        current = {i: each for i, each in heard.items() if each.epoch == epoch}
        offers = [(a.root, -a.depth - 1, a.most_links, i) for i, a in current.items()]
        if offers and (best := max(offers))[0] > self.root:
            self.root, self.depth, self.parent = best[0], -best[1], best[3]
        self.children = {i: each.size for i, each in current.items() if each.is_your_child}
        if before != (self.epoch, self.root, self.parent, self.children):
            self.changed_at = self.node.now()

    @property
    def size(self) -> int:
        return 1 + sum(self.children.values())

    def lay_out(self) -> None:
        """Take the place that the parent has given, and find room for any new child."""
        old = self.place
        if self.parent is not None:
            place = self.heard[self.parent][1].your_place or old
        else:
            largest = old.layout[1] if old and old.layout[0] == self.node.id else 0
            place = Place(0.0, 0.0, pi, 0.0, (self.node.id, max(largest, self.size)))
        if place != old or self.children.keys() - self.shares.keys():
            self.place, self.shares = place, self.children
        if place is not None and place != old:
            self.node.move(place.r, place.theta)

    def tell_neighbors(self) -> None:
        places = share_out(self.place, self.shares) if self.place else {}
        for peer in self.node.neighbors:
            is_parent = peer.id == self.parent
            tree = self.epoch, self.root, self.depth, self.most_links
            size, place = self.size * is_parent, places.get(peer.id)
            advert = Advert(*tree, is_parent, size, place, peer.id not in self.heard)
            if self.told.get(peer.id) != advert:
                self.told[peer.id], self.serial = advert, self.serial + 1
                self.node.spawn(self.tell(peer, self.serial, advert))

    async def tell(self, peer: PeerRecord, serial: int, advert: Advert) -> None:
        try:
            await self.node.call(peer, self.advertise, serial, advert)
        except OverlayError:
            await self.node.sleep(self.settings.settle_s)
            self.told.pop(peer.id, None)
            self.review_soon()


def share_out(place: Place, sizes: dict[str, int]) -> dict[str, Place]:
    """Give each child a share of the directions by its size, and a link as long as that needs.

    The points that are nearer to a child than to its parent then lie within its share.
    """
    room, total, before, places = tau - 2 * place.taken, sum(sizes.values()), 0, {}
    for child, size in sizes.items():
        taken = min(room * size / total / 2, WIDEST)
        length = -2 * log(tan(FILL * taken / 2))
        direction = place.heading + room * ((before + size / 2) / total - 0.5)
        r, turned = step(place.r, length, direction)
        heading = step(length, place.r, direction)[1]
        theta = (place.theta + turned) % tau
        places[child] = Place(min(r, MAX_RADIUS), theta, heading, taken, place.layout)
        before += size
    return places


def step(r: float, length: float, direction: float) -> tuple[float, float]:
    """The polar coordinates that a step leads to from (r, 0). Direction 0 is outward."""
    x = sinh(r - length) + 2 * cosh(r) * sinh(length) * cos(direction / 2) ** 2
    y = sinh(length) * sin(direction)
    return asinh(hypot(x, y)), atan2(y, x)
