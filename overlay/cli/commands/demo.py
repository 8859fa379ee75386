"""`overlay demo`."""

import random
import tempfile
import time
from pathlib import Path

import click

from overlay.cli.options.swarm import clean_up_on_sigterm
from overlay.cli.output.progress import Progress
from overlay.cli.output.swarm import SHORT_ID, print_check, print_trace, summary
from overlay.cli.output.text import counted, json_option, print_json, say
from overlay.swarm import Settings, Swarm
from overlay.swarm.check import CheckReport
from overlay.swarm.state import SwarmError
from overlay.swarm.survey import Survey

KEYS = ("apple", "banana", "cherry")
LOOKUPS = 300


@click.command("demo")
@click.option("--peers", type=click.IntRange(3, 100), default=20, help="How many to start.")
@click.option("--seed", type=int, help="Fix the peers' ids and every random choice.")
@json_option
def command(peers: int, seed: int | None, as_json: bool) -> None:
    """Start a small swarm, route lookups, kill its biggest hub, and clean up."""
    clean_up_on_sigterm()
    with (
        tempfile.TemporaryDirectory(prefix="overlay-demo-") as home,
        Progress(terminal_only=True) as progress,
        Swarm("demo", home=Path(home), show=progress) as swarm,
    ):
        story = _Story(swarm, progress, seed, quiet=as_json)
        story.show_lookups(story.start(peers))
        before = story.measure(f"{LOOKUPS} lookups of random keys, each checked against the truth:")
        hub = story.kill_hub()
        during = story.measure_at_once()
        swarm.wait_until_ready()
        after = story.measure("The others have repaired their tables by themselves:")
    if as_json:
        print_json({"before": before, "killed": hub, "during": during, "after": after})
    if not (before.ok and after.ok and during.delivered == during.lookups):
        raise SwarmError("the demo saw lookups fail, which should not happen")
    story.tell("All peers are stopped. For a swarm that stays up: overlay swarm up 50")


class _Story:
    def __init__(self, swarm: Swarm, progress: Progress, seed: int | None, *, quiet: bool) -> None:
        self._swarm = swarm
        self._progress = progress
        self._seed = seed
        self._quiet = quiet

    def tell(self, *lines: str) -> None:
        self._progress.clear()
        for line in () if self._quiet else lines:
            say(line)

    def start(self, peers: int) -> Survey:
        self.tell(f"Starting {peers} peers, each a process with a port of its own on 127.0.0.1.")
        began = time.monotonic()
        # A network of its own, so that it can never merge with a swarm that is up.
        settings = Settings(seed=self._seed, network=f"demo-{random.getrandbits(32):08x}")
        survey = self._swarm.up(peers, settings, tied=True)
        self.tell(f"Ready after {time.monotonic() - began:.1f} s: {summary(survey)}.", "")
        return survey

    def show_lookups(self, survey: Survey) -> None:
        if self._quiet:
            return
        say("Each peer knows only its neighbours, and passes a lookup to the one nearest the key.")
        say()
        for key in KEYS:
            routes = []
            for origin in survey.peers:
                with self._swarm.access().client(origin.api) as client:
                    routes.append(client.lookup(key))
            route = max(routes, key=lambda route: route.hops)
            owner, hops = route.peer.id[:SHORT_ID], counted(route.hops, "hop")
            say(f'"{key}" belongs to {owner}. The longest way there from any peer takes {hops}:')
            print_trace(route)
            say()

    def measure(self, heading: str) -> CheckReport:
        report = self._swarm.check(LOOKUPS, wait_s=30, seed=self._seed)
        self.tell(heading)
        if not self._quiet:
            print_check(report)
        self.tell("")
        return report

    def kill_hub(self) -> str:
        hub = max(self._swarm.status().peers, key=lambda peer: len(peer.neighbors))
        self.tell(
            f"Killing the biggest hub with SIGKILL: {hub.id[:SHORT_ID]}, "
            f"process {hub.pid}, {counted(len(hub.neighbors), 'link')}."
        )
        self._swarm.kill([hub.id])
        return hub.id

    def measure_at_once(self) -> CheckReport:
        report = self._swarm.check(LOOKUPS, seed=self._seed)
        self.tell(
            f"Straight afterwards, {report.delivered} of {report.lookups} lookups arrive; "
            f"the slowest takes {report.latency_s.max * 1000:.0f} ms.",
            "",
        )
        return report
