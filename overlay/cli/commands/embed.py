"""`overlay embed`: coordinates for a graph that has none."""

from pathlib import Path
from typing import Literal

import click

from overlay.cli.options.maps import check_output, encoding_option, force_option, output_option
from overlay.cli.output.progress import Progress
from overlay.cli.output.text import as_facts, counted, json_option, note, print_facts, print_json

_NOT_WRITTEN = {".gml": "GML", ".gexf": "GEXF", ".net": "Pajek", ".mtx": "Matrix Market"}


@click.command("embed")
@click.argument("links", type=click.Path(path_type=Path))
@output_option("map.graphml")
@click.option(
    "--method",
    type=click.Choice(["fit", "tree"], case_sensitive=False),
    default="fit",
    help="fit finds the hidden geometry. tree guarantees greedy delivery.",
)
@click.option("--seed", type=click.IntRange(0), default=0, help="The same seed gives the same map.")
@force_option
@encoding_option
@json_option
def command(
    links: Path,
    output: Path,
    method: Literal["fit", "tree"],
    seed: int,
    force: bool,
    encoding: str | None,
    as_json: bool,
) -> None:
    """Find hyperbolic coordinates for a graph, and write a map.

    LINKS is a list of links, an adjacency matrix or list, or a file of a graph tool or a topology
    generator: GraphML, GML, GEXF, JSON, Pajek, DIMACS, BRITE, Rocketfuel and others.
    `overlay route` and `overlay swarm up --map` read the map.
    """
    from overlay.model import embed, map_files, read_graph, write_map
    from overlay.model.files.source import plain_suffix

    if any(file.exists() and links.exists() and file.samefile(links) for file in map_files(output)):
        raise click.ClickException(f"{links} is the input; choose another --output")
    if kind := _NOT_WRITTEN.get(plain_suffix(output)):
        raise click.ClickException(f"{output}: a map cannot be written as {kind}; use .graphml")
    check_output(output, force)
    graph = read_graph(links, encoding=encoding, notify=note, note_dropped=True)
    with Progress() as progress:
        network = embed(graph, method, seed, progress=progress)
    for caveat in network.caveats:
        note(caveat)
    files = [str(file) for file in write_map(network, output)]
    found = {"method": method, **network.parameters, "disc_radius": float(network.r.max())}
    if as_json:
        size = {"nodes": len(network), "links": len(network.links)}
        print_json({**size, **found, "seed": seed, "notes": network.caveats, "files": files})
        return
    extent = f"{counted(len(network), 'node')}, {counted(len(network.links), 'link')}"
    print_facts(as_facts({"map": extent, **found, "seed": seed, "wrote": ", ".join(files)}, 4))
