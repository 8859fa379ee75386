"""Tells the peers that time 0 has come, and opens their apps' barriers."""

from collections import Counter, defaultdict
from collections.abc import Mapping

from overlay.core.cues import Cue
from overlay.experiment.roster import Roster
from overlay.experiment.testbeds import Testbed


class Barriers:
    def __init__(self, testbed: Testbed, roster: Roster, hubs: Mapping[str, str]) -> None:
        """`hubs` has the group of each peer that was picked as a hub."""
        self._testbed, self._roster, self._hubs = testbed, roster, hubs
        self._apps: dict[str, str | None] = {}
        self._finished: dict[str, int] = {}
        """The peers that need no more cues, unless they have been started more often than this."""
        self._released: defaultdict[str | None, dict[str, int]] = defaultdict(dict)
        """For each app, how often each barrier has opened."""

    async def run(self) -> None:
        while True:
            if not await self.cue_all():
                await self._testbed.await_arrival()

    async def cue_all(self) -> bool:
        """Make one round of the running peers. Returns whether another is due at once.

        A barrier waits for no peer that is gone, frozen or still joining, or whose app has ended.
        """
        starts = self._roster.starts.copy()
        running = [i for i in self._roster.running if self._finished.get(i) != starts[i]]
        cues = {i: Cue(dict(self._released[self._apps.get(i)]), self._hubs.get(i)) for i in running}
        answers = await self._testbed.cue(cues)
        is_news = any(self._apps.get(i) != each.app for i, each in answers.items())
        self._apps.update((i, each.app) for i, each in answers.items())
        self._finished.update((i, starts[i]) for i, each in answers.items() if each.app is None)
        if any(self._roster.is_running(i) and i not in answers for i in running):
            return False  # It may be on its way to a barrier. If it is dead, a census will tell.
        arrivals: defaultdict[str, list[Counter[str]]] = defaultdict(list)
        for each in answers.values():
            if each.app is not None:
                arrivals[each.app].append(Counter(each.barriers))
        for app, counts in arrivals.items():
            for name in counts[0]:
                if (least := min(each[name] for each in counts)) > self._released[app].get(name, 0):
                    self._released[app][name], is_news = least, True
        return is_news
