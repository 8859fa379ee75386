"""Options that several swarm commands share."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import wraps
from random import sample
from typing import Any

import click

from overlay.cli.options.kinds import Command, Decorator, bundle, together
from overlay.cli.options.target import name_option, swarm_name
from overlay.cli.output.progress import Progress
from overlay.cli.output.swarm import report_change
from overlay.cli.output.text import json_option, note
from overlay.swarm import Swarm
from overlay.swarm.selection import best_linked, how_many, surveyed, with_api
from overlay.swarm.survey import Survey

_wait_option = click.option(
    "--wait/--no-wait", default=True, help="Return only when every table is right again."
)


def clean_up_on_sigterm() -> None:
    """Unwind as on Ctrl-C, so that what was half started is ended."""
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))


@contextmanager
def opened(name: str | None) -> Iterator[Swarm]:
    """The swarm, with its progress shown until the block ends."""
    clean_up_on_sigterm()
    with Progress() as progress:

        def remark(line: str) -> None:
            progress.clear()
            note(line)

        yield Swarm(swarm_name(name), show=progress, note=remark)


def changes_peers(verb: str, *, waits: bool = False) -> Decorator:
    """Make a command of a function that changes a swarm, and returns the peers that it changed."""

    def decorate(change: Command) -> Command:
        @together(name_option, *([_wait_option] if waits else []), json_option)
        @wraps(change)
        def command(*, name: str | None, as_json: bool, wait: bool = False, **values: Any) -> None:
            with opened(name) as swarm:
                members = change(swarm, **values)
                if wait:
                    swarm.wait_until_ready()
            report_change(verb, members, as_json)

        return command

    return decorate


@dataclass(frozen=True)
class Selection:
    """The user's choice of peers."""

    peers: tuple[str, ...]
    random: str | None
    hubs: str | None

    def ids(self, swarm: Swarm) -> list[str]:
        self._require_one()
        if self.random is not None:
            return swarm.sample(self.random)
        return list(self.peers) if self.hubs is None else swarm.hubs(self.hubs)

    def ids_in(self, survey: Survey) -> list[str]:
        """The ids of the chosen peers, in a network that no harness started."""
        self._require_one()
        if self.random is not None:
            return sample(list(survey.by_id), how_many(self.random, len(survey.peers)))
        if self.hubs is not None:
            return best_linked(survey.peers, self.hubs)
        ids = [surveyed(survey, name) for name in self.peers]
        return [with_api(survey, peer_id).id for peer_id in ids]

    def _require_one(self) -> None:
        if [bool(self.peers), self.random is not None, self.hubs is not None].count(True) != 1:
            raise click.UsageError("Name the peers, or give one of --random and --hubs.")


selection_options = bundle(
    "selection",
    Selection,
    click.argument("peers", nargs=-1),
    click.option("--random", metavar="N|P%", help="This many peers, chosen at random."),
    click.option("--hubs", metavar="N|P%", help="This many of the best-linked peers."),
)
