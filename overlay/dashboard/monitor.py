"""The one view of a network that all pages share. Peers are asked only while a page is looking."""

import asyncio
import time
from collections import Counter
from hashlib import sha256
from itertools import count
from math import inf

import msgspec

from overlay.core.errors import OverlayError, PeerNotFound
from overlay.core.limits import DEFAULT_TIMEOUT_S
from overlay.dashboard.client_pool import ClientPool
from overlay.dashboard.crawler import STEP_S, Crawler
from overlay.dashboard.disc import disc_of
from overlay.dashboard.lookups import answer_of, look_up
from overlay.dashboard.probes import Probes
from overlay.dashboard.schemas import Details, LookupRequest, LookupResult, TopicTree, View
from overlay.dashboard.sources import Roster, Source, roster_of, title_of
from overlay.dashboard.trees import tree_of
from overlay.node.routing.topologies.declarations import abilities
from overlay.swarm.survey import Access, Survey

LINGER_S = 3.0
"""How long after a page's last request the peers are still asked."""
_STEPS_PER_VIEW = 4
_LOOKUPS_AT_ONCE = 4
_EVENTS_SHOWN = 8


class Monitor:
    """`run` does the work. The other methods serve the pages from what it has found."""

    def __init__(self, source: Source, probes_per_s: float) -> None:
        self.survey = Survey([], [])
        """The peers that answer."""
        self._source = source
        self._crawler = Crawler()
        self._probes = Probes(probes_per_s)
        self._clients = ClientPool(_LOOKUPS_AT_ONCE)
        self._wanted = asyncio.Event()
        self._wanted_at = -inf
        self._current = asyncio.Event()
        self._refreshing = asyncio.Lock()
        self._view = self._compose(None)

    @property
    def has_secret(self) -> bool:
        """Whether the network has a secret now. A swarm may give way to another of its name."""
        return self._crawler.roster.access.token is not None

    async def run(self) -> None:
        try:
            while True:
                await self._wanted.wait()
                await self._follow()
                self._wanted.clear()
                self._current.clear()
        finally:
            await asyncio.gather(self._crawler.close(), self._probes.close(), self._clients.close())

    async def view(self, edition: str | None = None) -> View:
        """The latest view, without the disc if that is still in this `edition`."""
        self._wanted_at = time.monotonic()
        self._wanted.set()
        await self._current.wait()
        if edition == self._view.edition:
            return msgspec.structs.replace(self._view, disc=None)
        return self._view

    def details(self, peer_id: str) -> Details:
        sighting = self._crawler.find(peer_id)
        if sighting is None or sighting.peer is None:
            raise PeerNotFound(f"peer {peer_id[:8]} is gone")
        self._crawler.hurry([peer_id])
        worker = sighting.member.worker if sighting.member else None
        alive = (member for member in self._crawler.roster.members if member.condition != "killed")
        packed = sum(member.worker == worker for member in alive) if worker else 1
        return Details(sighting.peer, sighting.condition, packed)

    async def answer(self, question: LookupRequest) -> LookupResult:
        await self.view()
        survey, access = self.survey, self._crawler.roster.access
        found = await look_up(question, survey, access, self._clients, DEFAULT_TIMEOUT_S)
        return answer_of(question, survey, *found)

    async def tree(self, topic: str) -> TopicTree:
        await self.view()
        return await tree_of(topic, self.survey, self._crawler.roster.access, self._clients)

    async def refresh(self) -> None:
        """Read the harness's state again, and make a new view. This asks no peer."""
        async with self._refreshing:
            try:
                roster, trouble = await asyncio.to_thread(roster_of, self._source), None
            except OverlayError as error:
                roster, trouble = Roster(Access()), error
            self._crawler.follow(roster)
            self._view = self._compose(trouble)

    async def _follow(self) -> None:
        self._crawler.wake()
        complete = False
        for step in count():
            if step % _STEPS_PER_VIEW == 0 or not self.survey.peers:
                await self.refresh()
                self._current.set()
                # A probe is judged by the view, so the first one waits until that is whole.
                complete = complete or not self._view.unasked
            if complete:
                self._probes.step(self.survey, self._crawler.roster.access, STEP_S)
                if step % _STEPS_PER_VIEW == _STEPS_PER_VIEW - 1:
                    self._probes.sample(len(self.survey.peers))
            self._crawler.step()
            await asyncio.sleep(STEP_S)
            if time.monotonic() > self._wanted_at + LINGER_S:
                return

    def _compose(self, trouble: OverlayError | None) -> View:
        sightings = sorted(self._crawler.sightings, key=lambda sighting: sighting.asked_at)
        running = {s.peer.id: s.peer for s in sightings if s.peer and s.answers}
        heard = [(s.peer, s.condition) for s in sightings if s.peer and s.peer.id not in running]
        disc = disc_of(
            [*(peer for peer, _ in heard), *running.values()],
            {peer.id: condition for peer, condition in heard},
        )
        self.survey = Survey(list(running.values()), [])
        trouble = trouble or next((s.error for s in sightings if s.error), None)
        members = Counter[str](member.condition for member in self._crawler.roster.members)
        unseen = {s.id for s in sightings if s.error and s.id}.difference(p.id for p in disc.peers)
        return View(
            title=title_of(self._source),
            problem=str(trouble) if trouble and not running else None,
            unasked=sum(not s.fresh and s.condition != "frozen" for s in sightings),
            unreachable=len(unseen),
            unsettled=sum(not peer.settled for peer in running.values()),
            keyed=all(abilities(peer.topology).has_keys for peer in running.values()),
            members=members or None,
            conditions=sorted({line for peer in running.values() for line in peer.conditions}),
            cut_off=sum(m.side for m in self._crawler.roster.members if m.condition != "killed"),
            events=list(self._crawler.roster.events[-_EVENTS_SHOWN:]),
            history=list(self._probes.history),
            edition=sha256(msgspec.msgpack.encode(disc)).hexdigest()[:16],
            disc=disc,
        )
