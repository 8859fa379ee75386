"""The swarm commands that start and stop peers: up, add and down."""

import time
from pathlib import Path
from typing import Any

import click
from msgspec.structs import replace

from overlay.cli.options.kinds import DURATION
from overlay.cli.options.logs import LEVELS
from overlay.cli.options.maps import MapReader, map_options
from overlay.cli.options.routing import forwarding_option, param_option, topology_option
from overlay.cli.options.secret import FILE, find_secret, network_option, secret_file_option
from overlay.cli.options.swarm import changes_peers, opened
from overlay.cli.options.target import name_option, swarm_name
from overlay.cli.options.testbed import LinkOptions, app_option, link_options, on_partition_option
from overlay.cli.output import swarm as reports
from overlay.cli.output.swarm import status_document, summary
from overlay.cli.output.text import counted, json_option, print_json, say
from overlay.node.routing.topologies.declarations import DEFAULT_TOPOLOGY, MapTopology, declared
from overlay.swarm import Member, Swarm
from overlay.swarm.harness import READY_TIMEOUT_S
from overlay.swarm.state import DEFAULT_IMAGE, DEFAULT_NAME, MapNode, Settings
from overlay.swarm.state_folder import folders


@click.command("up")
@click.argument("size", type=int, required=False)
@click.option("--name", default=DEFAULT_NAME, metavar="SWARM", help="To run several side by side.")
@click.option("--processes", type=int, help="Pack the peers into this many processes or pods.")
@click.option("--seed", type=int, help="Fix the peers' ids and every random choice.")
@click.option("--data-dir", metavar="FOLDER", help="Keep each peer's identity and values in here.")
@click.option(
    "--backend", type=click.Choice(["process", "docker", "kubernetes"]), default="process"
)
@click.option("--image", default=DEFAULT_IMAGE, help="The image of the containers or pods.")
@topology_option
@forwarding_option("--forwarding")
@param_option
@on_partition_option
@click.option("--map", "map_file", type=FILE, help="Start a peer for each node of this map.")
@click.option("--map-coordinates", type=FILE, help="The map's coordinates, if they lie apart.")
@map_options
@network_option
@secret_file_option
@click.option("--log-level", type=click.Choice(LEVELS, case_sensitive=False), default="info")
@click.option(
    "--ready-timeout",
    type=DURATION,
    default=READY_TIMEOUT_S,
    help="How long the peers may take to settle after the last has joined.",
)
@app_option
@link_options
@click.option("--dashboard", is_flag=True, help="Also serve a dashboard until the swarm is down.")
@json_option
def up(
    size: int | None,
    name: str,
    topology: str,
    map_file: Path | None,
    map_coordinates: Path | None,
    map_reader: MapReader,
    secret_file: Path | None,
    ready_timeout: float,
    links: LinkOptions,
    dashboard: bool,
    as_json: bool,
    **plain_settings: Any,
) -> None:
    """Start SIZE peers, and return when every table is right."""
    began = time.monotonic()
    nodes: tuple[MapNode, ...] = ()
    conditions = links.conditions()
    if map_file is not None:
        kind = declared(topology := MapTopology.name if topology == DEFAULT_TOPOLOGY else topology)
        if not kind.needs_map:
            raise click.UsageError(f"--map brings its own links, and so does {kind.name}.")
        if map_coordinates is not None and not kind.needs_coordinates:
            raise click.UsageError(f"The {kind.name} topology finds its own coordinates.")
        from overlay.swarm.maps import conditions_of_links, nodes_of

        if kind.needs_coordinates:
            nodes = nodes_of(map_reader.read(map_file, map_coordinates))
        else:
            nodes = nodes_of(map_reader.read_links(map_file))
        of_links = conditions_of_links(map_file, nodes, map_reader.encoding)
        conditions = replace(conditions, links=of_links)
    elif map_coordinates is not None:
        raise click.UsageError("--map-coordinates needs --map.")
    elif size is None:
        raise click.UsageError("Give the number of peers, or --map.")
    settings = Settings(
        topology=topology,
        nodes=nodes,
        conditions=conditions,
        **plain_settings,
    )
    with opened(name) as swarm:
        survey = swarm.up(
            len(nodes) if size is None else size,
            settings,
            secret=find_secret(secret_file),
            timeout_s=ready_timeout,
        )
    seconds = time.monotonic() - began
    extras = {"dashboard": _start_dashboard(swarm)} if dashboard else {}
    reports.note_app_errors(survey)
    if as_json:
        print_json({"seconds": seconds, **extras, **status_document(name, survey)})
    else:
        say(f"swarm {name} is ready after {seconds:.1f} s: {summary(survey)}")
        say(f"its first peer is at {survey.peers[0].api}")
        if dashboard:
            say(f"its dashboard is at {extras['dashboard']}")


@click.command()
@click.argument("count", type=int, default=1)
@changes_peers("added", waits=True)
def add(swarm: Swarm, count: int) -> list[Member]:
    """Start COUNT more peers."""
    return swarm.add(count)


@click.command()
@name_option
@click.option("--all", "every", is_flag=True, help="Every swarm.")
@json_option
def down(name: str | None, every: bool, as_json: bool) -> None:
    """End every peer and forget the swarm. Its --data-dir stays."""
    names = [folder.name for folder in folders()] if every else [swarm_name(name)]
    stopped = []
    for each in names:
        count = Swarm(each).down()
        stopped.append({"name": each, "peers": count})
        if not as_json:
            say(f"swarm {each} is down: ended {counted(count, 'peer')}")
    if as_json:
        print_json({"swarms": stopped})


def _start_dashboard(swarm: Swarm) -> str:
    from overlay.dashboard import background

    try:
        return background.start(swarm.name)
    except BaseException:
        swarm.down()
        raise
