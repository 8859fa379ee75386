"""`overlay simulate`."""

import logging
import sys
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import click

from overlay.app import check_app, find_app
from overlay.cli.options.kinds import DURATION
from overlay.cli.options.testbed import LinkOptions, app_option, link_options
from overlay.cli.output.progress import Progress
from overlay.cli.output.text import counted, json_option, note, print_facts, print_json
from overlay.core.errors import OverlayError
from overlay.sim import SCENARIOS, Outcome, run_scenario
from overlay.sim.supervision import ending_on_a_stall
from overlay.system.fork_server import ForkServer, Listener


@click.command("simulate")
@click.option("--peers", type=click.IntRange(1), default=200, help="How many peers to grow.")
@click.option("--seed", type=int, default=0, help="The same seed gives the same run.")
@click.option(
    "--scenario", type=click.Choice(SCENARIOS), default="steady", help="What befalls them."
)
@click.option("--lookups", type=click.IntRange(1), default=5000, help="How many keys to look up.")
@click.option(
    "--duration", type=DURATION, default=60.0, help="Virtual time of churn or of partition."
)
@click.option(
    "--lifetime",
    type=DURATION,
    default=600.0,
    help="A peer's mean lifetime under churn.",
)
@app_option
@link_options
@json_option
def command(
    peers: int,
    seed: int,
    scenario: str,
    lookups: int,
    duration: float,
    lifetime: float,
    app: str | None,
    links: LinkOptions,
    as_json: bool,
) -> None:
    """Run the real node code on a virtual clock, with faults, and check the result."""
    if not (duration and lifetime):
        raise click.UsageError("--duration and --lifetime must be above 0.")
    if (path := None if app is None else find_app(app)) is not None:
        check_app(path)
    run = partial(
        run_scenario,
        scenario,
        peers,
        seed,
        lookups=lookups,
        duration_s=duration,
        mean_lifetime_s=lifetime,
        app=path,
        conditions=links.conditions(),
        supervise=nullcontext if path is None else ending_on_a_stall,
    )
    with Progress() as progress, ForkServer("the simulator") as server:
        outcome = server.call(partial(_simulate, run), progress, note)
    if as_json:
        print_json(outcome)
    else:
        _summarise(outcome)
    for peer_id, error in outcome.app_errors.items():
        count = counted(len(outcome.app_errors), "peer")
        raise OverlayError(f"the app failed on {count}; on {peer_id} it raised {error}")
    if outcome.table_faults:
        raise OverlayError(f"seed {seed} did not converge: {outcome.table_faults[0]}")


def _simulate(run: Callable[..., Outcome], show: Listener) -> Outcome:
    sys.stdout = sys.stderr  # which holds back nothing that an app prints
    logging.getLogger("overlay.app").addHandler(_FirstTraceback())
    return run(progress=show)


class _FirstTraceback(logging.Handler):
    """An app that fails does so in the same way on hundreds of peers."""

    def emit(self, record: logging.LogRecord) -> None:
        self.setLevel(logging.CRITICAL)
        for line in self.format(record).split("\n"):
            note(line)


def _summarise(outcome: Outcome) -> None:
    moves = ", ".join(f"{count:,} {rule}" for rule, count in sorted(outcome.moves.items()))
    print_facts(
        [
            ("scenario", f"{outcome.scenario}, seed {outcome.seed}"),
            ("peers", f"{outcome.peers:,}, of which {outcome.core:,} in the core"),
            ("lookups", f"{outcome.lookups:,}, of which {outcome.answered:,} answered"),
            ("at the true owner", f"{outcome.delivered:,}"),
            ("mean hops", f"{outcome.mean_hops:.2f}"),
            ("latency stretch", f"{outcome.latency_stretch or 1:.2f}"),
            ("links", f"{outcome.mean_links:.1f} on average, {outcome.most_links:,} at most"),
            ("busiest peer relays", f"{outcome.busiest_share:.1%}"),
            ("table faults", f"{len(outcome.table_faults):,}"),
            ("radius moves", moves or "none"),
            ("at rest after", f"{outcome.recovery_s:.0f} s of {outcome.virtual_s:.0f} virtual s"),
        ]
    )
