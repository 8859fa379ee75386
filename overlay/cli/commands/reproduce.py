"""`overlay reproduce`: the paper's experiments, as figures, tables and one report."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from overlay.cli.options.maps import encoding_option
from overlay.cli.output.progress import Progress
from overlay.cli.output.text import json_option, note, print_json, print_table, say


@click.command("reproduce")
@click.option("--quick", is_flag=True, help="Small networks and few seeds, for a first look.")
@click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default="reproduction",
    help="The folder for the report, figures and numbers.",
)
@click.option("--force", is_flag=True, help="Replace the files of an earlier run.")
@click.option(
    "--only",
    metavar="NAME",
    multiple=True,
    help="Run degrees, forwarding, failures, disc, growth, churn or formulas. Can be repeated.",
)
@click.option(
    "--as-graph",
    type=click.Path(path_type=Path),
    help="The links of a real AS graph, such as a CAIDA as-rel file, to compare degrees with.",
)
@encoding_option
@click.option("--seed", type=click.IntRange(0), default=0, help="The first seed.")
@click.option(
    "--seeds",
    type=click.IntRange(1),
    help="Seeds for each routing experiment.  [default: 5, or 2 with --quick]",
)
@click.option("--jobs", type=click.IntRange(1), help="Worker processes.  [default: one a core]")
@json_option
def command(
    quick: bool,
    output: Path,
    as_graph: Path | None,
    encoding: str | None,
    seed: int,
    seeds: int | None,
    as_json: bool,
    **choices: Any,
) -> None:
    """Run the paper's experiments, and set its values beside ours in an HTML report."""
    from overlay.lab import FULL, QUICK, reproduce
    from overlay.model import read_graph

    plan = QUICK if quick else FULL
    real = read_graph(as_graph, encoding=encoding, notify=note) if as_graph else None
    plan = replace(plan, first_seed=seed, seeds=seeds or plan.seeds, as_graph=real)
    with Progress() as progress:
        result = reproduce(
            output,
            plan,
            progress=lambda done, total: progress(f"finished {done} of {total} trials"),
            **choices,
        )
    if as_json:
        print_json(result.summary())
        return
    if claims := [claim for section in result.sections for claim in section.claims]:
        header = ("claim", "paper", "ours", "verdict")[: 3 if plan.is_reduced else 4]
        rows = ((claim.what, claim.stated, claim.measured, claim.verdict) for claim in claims)
        print_table(header, (row[: len(header)] for row in rows))
        say()
    if quick:
        note("these networks are smaller than the paper's; drop --quick to test its claims")
    say(f"report: {result.report}")
