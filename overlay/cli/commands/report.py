"""`overlay report`."""

from pathlib import Path

import click

from overlay.cli.output.experiments import print_run, print_sweep
from overlay.cli.output.progress import Progress
from overlay.cli.output.text import json_option, note
from overlay.core.errors import InvalidInput
from overlay.experiment.results import rewrite_report
from overlay.experiment.saved import is_run, runs_in
from overlay.experiment.sweep_results import write_sweep


@click.command("report")
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@json_option
def command(folder: Path, as_json: bool) -> None:
    """Make the tables, charts and reports of a FOLDER of results again, from the runs in it."""
    if is_run(folder):
        print_run(rewrite_report(folder), as_json)
    else:
        with Progress() as progress:
            for done, place in enumerate(places := runs_in(folder)):
                progress(f"{done:,} of {len(places):,} runs done")
                rewrite_report(folder / place)
        if (results := write_sweep(folder)) is None:
            raise InvalidInput(f"{folder} holds no finished run of `overlay run`")
        print_sweep(results, as_json)
    note(f"the report is {folder / 'report.html'}")
