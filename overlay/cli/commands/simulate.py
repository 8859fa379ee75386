"""`overlay simulate`."""

import click

from overlay.cli.output.progress import Progress
from overlay.cli.output.text import json_option, print_facts, print_json
from overlay.core.errors import OverlayError
from overlay.sim import SCENARIOS, Outcome, run_scenario

_POSITIVE = click.FloatRange(0, min_open=True)


@click.command("simulate")
@click.option("--peers", type=click.IntRange(1), default=200, help="How many peers to grow.")
@click.option("--seed", type=int, default=0, help="The same seed gives the same run.")
@click.option(
    "--scenario", type=click.Choice(SCENARIOS), default="steady", help="What befalls them."
)
@click.option("--lookups", type=click.IntRange(1), default=5000, help="How many keys to look up.")
@click.option(
    "--duration", type=_POSITIVE, default=60.0, help="Virtual seconds of churn or of partition."
)
@click.option(
    "--lifetime",
    type=_POSITIVE,
    default=600.0,
    help="A peer's mean lifetime under churn, in seconds.",
)
@json_option
def command(
    peers: int,
    seed: int,
    scenario: str,
    lookups: int,
    duration: float,
    lifetime: float,
    as_json: bool,
) -> None:
    """Run the real node code on a virtual clock, with faults, and check the result."""
    with Progress() as progress:
        outcome = run_scenario(
            scenario,
            peers,
            seed,
            lookups=lookups,
            duration_s=duration,
            mean_lifetime_s=lifetime,
            progress=progress,
        )
    if as_json:
        print_json(outcome)
    else:
        _summarise(outcome)
    if outcome.table_faults:
        raise OverlayError(f"seed {seed} did not converge: {outcome.table_faults[0]}")


def _summarise(outcome: Outcome) -> None:
    moves = ", ".join(f"{count:,} {rule}" for rule, count in sorted(outcome.moves.items()))
    print_facts(
        [
            ("scenario", f"{outcome.scenario}, seed {outcome.seed}"),
            ("peers", f"{outcome.peers:,}, of which {outcome.core:,} in the core"),
            ("lookups", f"{outcome.lookups:,}, of which {outcome.answered:,} answered"),
            ("at the true owner", f"{outcome.delivered:,}"),
            ("mean hops", f"{outcome.mean_hops:.2f}"),
            ("links", f"{outcome.mean_links:.1f} on average, {outcome.most_links:,} at most"),
            ("busiest peer relays", f"{outcome.busiest_share:.1%}"),
            ("table faults", f"{len(outcome.table_faults):,}"),
            ("radius moves", moves or "none"),
            ("at rest after", f"{outcome.recovery_s:.0f} s of {outcome.virtual_s:.0f} virtual s"),
        ]
    )
