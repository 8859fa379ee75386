"""The output of a reproduction: a figure and a table for each experiment, and one HTML page."""

import csv
import json
import platform
from base64 import b64encode
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from overlay.lab.drawing import Sheet
from overlay.lab.plan import Plan
from overlay.lab.results import Claim, Reproduction, Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REPORT = "report.html"
_SUMMARY = "results.json"

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2024; background: #fff;
       max-width: 66rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 3rem } a { color: #005f96 } img { max-width: 100%; display: block; margin: auto }
nav a { margin-right: 1rem } .scroll { overflow-x: auto; margin-bottom: 1rem }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .35rem .6rem; border-bottom: 1px solid #d8dde2 }
td + td { white-space: nowrap } tr.differs, .warning { background: #fdf0e0 }
.warning { padding: .6rem 1rem }
"""


def output_files(folder: Path, names: list[str]) -> list[Path]:
    own = [f"{name}.{kind}" for name in names for kind in ("csv", "png", "pdf")]
    return [folder / file for file in (REPORT, _SUMMARY, *own)]


def figure_of(plan: Plan, section: Section) -> "Figure":
    from matplotlib.figure import Figure

    experiment, figure = section.experiment, Figure(layout="constrained")
    experiment.draw(plan, Sheet(figure, section.measurements))
    figure.suptitle(f"{experiment.title}: {experiment.caption(plan)}", fontsize=10, color="0.3")
    return figure


def write_output(result: Reproduction) -> None:
    folder = result.report.parent
    # The numbers come first: they took minutes, and the rest can be made from them.
    for section in result.sections:
        path = folder / f"{section.experiment.name}.csv"
        with path.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(("seed", "quantity", "series", "x", "y"))
            writer.writerows((seed, *value) for seed, value in section.measurements.rows)
    summary = result.summary() | {"report": REPORT}
    (folder / _SUMMARY).write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
    for section in result.sections:
        figure = figure_of(result.plan, section)
        for kind in ("png", "pdf"):
            figure.savefig(folder / f"{section.experiment.name}.{kind}", dpi=130)
            figure.set_layout_engine("none")  # The first format has laid it out.
    result.report.write_text(_page(result), encoding="utf-8")


def _page(result: Reproduction) -> str:
    plan = result.plan
    warning = (
        '<p class="warning">This run is smaller than the paper’s 10,000 nodes and pairs. '
        "It shows the shapes, but gives no verdicts on the paper’s figures.</p>"
    )
    shading = (
        "A row is shaded when the paper’s value lies outside the range of our seeds, or when its "
        "bound fails for any seed."
    )
    contents = " ".join(
        f'<a href="#{section.experiment.name}">{escape(section.experiment.title)}</a>'
        for section in result.sections
    )
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Greedy forwarding in hyperbolic spaces, reproduced</title>
<style>{_STYLE}</style>
<h1>Greedy forwarding in hyperbolic spaces, reproduced</h1>
<p>The experiments of Papadopoulos, Krioukov, Boguñá and Vahdat, <cite>Greedy Forwarding in Dynamic
Scale-Free Networks Embedded in Hyperbolic Metric Spaces</cite>, run with {plan.nodes:,} nodes and
{plan.pairs:,} random pairs a network. Seeds start at {plan.first_seed}. The run took
{result.seconds:.0f} s with Python {platform.python_version()} and numpy {np.__version__}.</p>
{warning if plan.is_reduced else ""}
<p>“Ours” is the mean ± the standard deviation over seeds. {"" if plan.is_reduced else shading}
Curves are means over seeds, and bands are their range.</p>
<nav>{contents}</nav>
{"".join(_section(result, section) for section in result.sections)}
</html>
"""


def _section(result: Reproduction, section: Section) -> str:
    experiment = section.experiment
    name, title = experiment.name, escape(experiment.title)
    picture = b64encode((result.report.parent / f"{name}.png").read_bytes()).decode()
    headings = ["Claim", "Paper", "Ours", "Range", "Seeds"]
    headings += [] if result.plan.is_reduced else ["Verdict"]
    table = (
        f'<div class="scroll"><table><tr>{"".join(f"<th>{h}</th>" for h in headings)}</tr>\n'
        f"{''.join(map(_row, section.claims))}</table></div>"
    )
    return f"""<h2 id="{name}">{title}</h2>
<p>{escape(experiment.method)}</p>
{table if section.claims else ""}
<img alt="Figure: {title}" src="data:image/png;base64,{picture}">
<p><a href="{name}.csv">Numbers (CSV)</a> · <a href="{name}.pdf">Figure (PDF)</a></p>
"""


def _row(claim: Claim) -> str:
    ours = claim.ours
    extent = f"{min(ours):.5g} to {max(ours):.5g}" if len(ours) > 1 else ""
    cells = [claim.what, claim.stated, claim.measured, extent, str(len(ours))]
    cells += [claim.verdict] if claim.is_judged else []
    opening = '<tr class="differs">' if claim.agrees is False else "<tr>"
    return opening + "".join(f"<td>{escape(cell)}</td>" for cell in cells) + "</tr>\n"
