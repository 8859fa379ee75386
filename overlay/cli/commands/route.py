"""`overlay route`: greedy forwarding on a map."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal
from unicodedata import normalize

import click

from overlay.cli.options.maps import MapReader, map_options
from overlay.cli.options.routing import forwarding_option, param_option
from overlay.cli.output.progress import Progress
from overlay.cli.output.text import (
    counted,
    json_option,
    note,
    print_facts,
    print_json,
    print_table,
    say,
)
from overlay.core.forwarding import ALGORITHMS
from overlay.system.strategy_file import checked_forwarding, name_of

if TYPE_CHECKING:
    from overlay.model import Network, Trace

_DEFAULT_PAIRS = 10_000
_BUSIEST_SHOWN = 5
_ENDINGS = {"local minimum": "dropped at a local minimum", "hop limit": "given up"}


def _parse_pairs(_: click.Context, __: click.Parameter, text: str | None) -> int | str | None:
    if text is None or text == "all":
        return text
    if not (text.isdecimal() and len(text) < 19 and int(text) > 0):
        raise click.BadParameter(f"{text!r} is neither 'all' nor a positive number")
    return int(text)


@click.command("route")
@click.argument("map_file", metavar="MAP", type=click.Path(path_type=Path))
@click.argument("coordinates", required=False, type=click.Path(path_type=Path))
@forwarding_option("--algorithm")
@param_option
@click.option(
    "--pairs",
    metavar="all|N",
    callback=_parse_pairs,
    help=f"Every ordered pair, or N random ones.  [default: {_DEFAULT_PAIRS}, or all if fewer]",
)
@click.option("--seed", type=click.IntRange(0), default=0, help="For the pairs, and a strategy.")
@click.option("--trace", nargs=2, metavar="FROM TO", help="Show the path between two nodes.")
@click.option(
    "--draw",
    metavar="FILE",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Draw the map as .svg or .png, with the route if there is a --trace.",
)
@click.option("--whole-map", is_flag=True, help="Take pairs from all components, not the largest.")
@map_options
@json_option
def command(
    map_file: Path,
    coordinates: Path | None,
    algorithm: str,
    params: dict[str, Any],
    pairs: int | Literal["all"] | None,
    seed: int,
    trace: tuple[str, str] | None,
    draw: Path | None,
    whole_map: bool,
    map_reader: MapReader,
    as_json: bool,
) -> None:
    """Route greedily on a map, and report success, stretch, hops and load.

    MAP is a graph file such as GraphML, or a list of links. If it has no coordinates of its own,
    COORDINATES holds them: by default the file beside MAP that ends in .coord, .inf_coord or .hyp.
    `overlay embed` finds coordinates for a graph that has none.
    """
    if trace and pairs:
        raise click.UsageError("--trace follows one pair, so it cannot go with --pairs")
    if draw:
        from overlay.dashboard.export.files import encoder_for

        encoder_for(draw)
    checked_forwarding(algorithm)
    network = map_reader.read(map_file, coordinates)
    if trace:
        from overlay.model import Router

        source, destination = (network.index(normalize("NFC", name)) for name in trace)
        with redirect_stdout(sys.stderr):  # what a strategy prints is no result
            route = Router(network, algorithm, params=params, seed=seed).route(source, destination)
        _show_trace(network, algorithm, route, destination, as_json)
        if draw:
            ending = f"{counted(route.hops, 'hop')}{'' if route.delivered else ', not delivered'}"
            title = f"{map_file.name}: {_title(algorithm)}, {ending}"
            _draw(draw, network, title, route, destination)
        return
    if not len(network.links):
        raise click.ClickException(f"{map_file}: has no links to route on")
    routed = network if whole_map else network.largest_component()
    if len(routed) < len(network):
        note(
            f"routing on the largest component, {len(routed):,} of {len(network):,} nodes; "
            "--whole-map takes them all"
        )
    if pairs is None:
        pairs = "all" if len(routed) * (len(routed) - 1) <= _DEFAULT_PAIRS else _DEFAULT_PAIRS
    _show_measures(network, routed, algorithm, params, pairs, seed, as_json)
    if draw:
        _draw(draw, network, map_file.name)


def _title(algorithm: str) -> str:
    return algorithm.upper() if algorithm in ALGORITHMS else name_of(algorithm)


def _draw(
    path: Path, network: "Network", title: str, route: "Trace | None" = None, destination: int = 0
) -> None:
    from overlay.dashboard.export.files import save
    from overlay.dashboard.export.map_picture import map_picture

    save(map_picture(network, title, route, destination), path)
    note(f"wrote {path}")


def _show_measures(
    whole: "Network",
    network: "Network",
    algorithm: str,
    params: dict[str, Any],
    pairs: int | Literal["all"],
    seed: int,
    as_json: bool,
) -> None:
    from overlay.model import measure_routing

    with Progress() as progress, redirect_stdout(sys.stderr):
        report = measure_routing(
            network,
            algorithm,
            pairs,
            seed=seed,
            params=params,
            progress=lambda done, total: progress(f"routed {done:,} of {total:,} pairs"),
        )
    hops = {
        label: report.hop_percentile(percent)
        for label, percent in (("p50", 50), ("p90", 90), ("p99", 99), ("max", 100))
    }
    busiest = {
        network.names[node]: int(report.load[node]) / report.pairs
        for node in (-report.load).argsort(kind="stable")[:_BUSIEST_SHOWN]
        if report.load[node]
    }
    success = None if pairs == "all" else report.success_interval
    stretch = None if pairs == "all" else report.stretch_interval
    if as_json:
        print_json(
            {
                "algorithm": name_of(algorithm),
                "nodes": len(network),
                "links": len(network.links),
                "map_nodes": len(whole),
                "map_links": len(whole.links),
                "pairs": report.pairs,
                "delivered": report.delivered,
                "success_ratio": report.success_ratio,
                "success_interval": success,
                "mean_stretch": report.mean_stretch,
                "stretch_interval": stretch,
                "max_stretch": report.max_stretch,
                "mean_hops": report.mean_hops,
                "hops": hops,
                "busiest_share": report.busiest_share,
                "busiest": [{"node": name, "share": share} for name, share in busiest.items()],
            }
        )
        return
    facts = [
        ("map", f"{len(network):,} nodes, {len(network.links):,} links"),
        ("algorithm", _title(algorithm)),
        ("success", f"{report.success_ratio:.4f} ({report.delivered:,} of {report.pairs:,} pairs)"),
    ]
    if report.delivered:
        percentiles = ", ".join(f"{label} {count:,}" for label, count in hops.items())
        facts += [
            ("stretch", f"mean {report.mean_stretch:.3f}, max {report.max_stretch:.3f}"),
            ("hops", f"mean {report.mean_hops:.2f}, {percentiles}"),
        ]
    if success:
        of_stretch = ", mean stretch {:.3f} to {:.3f}".format(*stretch) if stretch else ""
        facts.append(("95% CI", "success {:.4f} to {:.4f}".format(*success) + of_stretch))
    if busiest:
        facts.append(("busiest", ", ".join(f"{n} ({share:.1%})" for n, share in busiest.items())))
    print_facts(facts)


def _show_trace(
    network: "Network", algorithm: str, trace: "Trace", destination: int, as_json: bool
) -> None:
    import numpy as np

    from overlay.core.geometry import distance
    from overlay.model import shortest_hops

    shortest = int(shortest_hops(network, np.array(trace.path[:1]), np.array([destination]))[0])
    modes = {0: "origin"} | dict.fromkeys(trace.pressure_hops, "pressure")
    target = network.coordinates(destination)
    header = ("node", "r", "theta", "distance", "mode")
    steps = []
    for hop, node in enumerate(trace.path):
        at, mode = network.coordinates(node), modes.get(hop, "gravity")
        steps.append((network.names[node], at.r, at.theta, distance(at, target), mode))
    if as_json:
        print_json(
            {
                "algorithm": name_of(algorithm),
                "delivered": trace.delivered,
                "outcome": trace.outcome,
                "path": [network.names[node] for node in trace.path],
                "hops": trace.hops,
                "shortest_hops": shortest if shortest >= 0 else None,
                "trace": [dict(zip(header, step, strict=True)) for step in steps],
            }
        )
        return
    print_table(
        ("hop", *header),
        (
            (hop, name, f"{r:.3f}", f"{theta:.5f}", f"{left:.3f}", mode)
            for hop, (name, r, theta, left, mode) in enumerate(steps)
        ),
    )
    if trace.outcome == "disconnected":
        say("not sent: no path joins these two nodes")
    else:
        ending = _ENDINGS.get(trace.outcome, trace.outcome)
        say(f"{ending} at hop {trace.hops:,}; the shortest path has length {shortest}")
