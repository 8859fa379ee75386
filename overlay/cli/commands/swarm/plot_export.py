"""`overlay swarm plot` and `overlay swarm export`. They import numpy only once they run."""

from collections.abc import Sequence
from pathlib import Path

import click

from overlay.cli.options.secret import FILE
from overlay.cli.options.target import Target, swarm_name, target_options
from overlay.cli.output.text import counted, json_option, note, print_result
from overlay.dashboard.disc import disc_of
from overlay.dashboard.schemas import Disc
from overlay.swarm.state import SwarmError


@click.command()
@click.argument("file", type=FILE)
@target_options
@json_option
def plot(file: Path, target: Target, as_json: bool) -> None:
    """Draw the peers and their links on the disc.

    FILE ends in .svg, or in .png, which needs the lab extra.
    """
    from overlay.dashboard.export.files import encoder_for, save
    from overlay.dashboard.export.picture import picture_of

    encoder_for(file)  # a wrong name fails before the survey
    disc = _surveyed(target)
    title = f"via {target.via}" if target.via else f"swarm {swarm_name(target.name)}"
    save(picture_of(disc, title), file)
    _report([file], disc, as_json)


@click.command()
@click.argument("file", type=FILE)
@target_options
@json_option
def export(file: Path, target: Target, as_json: bool) -> None:
    """Write the network as a map that `overlay route` reads.

    A FILE that ends in .graphml is GraphML. Any other gets the links, and one beside it that ends
    in .coord gets the coordinates.
    """
    from overlay.dashboard.export.files import network_of
    from overlay.model import map_files, write_map

    map_files(file)  # a wrong name fails before the survey
    disc = _surveyed(target)
    _report(write_map(network_of(disc), file), disc, as_json)


def _surveyed(target: Target) -> Disc:
    survey = target.observer()()
    if not survey.peers:
        raise SwarmError("no peer answers, so there is nothing to write")
    if survey.problems:
        note(f"the network is not at rest ({', '.join(survey.problems)})")
    return disc_of(survey.peers)


def _report(files: Sequence[Path], disc: Disc, as_json: bool) -> None:
    names, peers, links = list(map(str, files)), len(disc.peers), len(disc.links)
    line = f"wrote {counted(peers, 'peer')} and {counted(links, 'link')} to {' and '.join(names)}"
    print_result(as_json, {"files": names, "peers": peers, "links": links}, line)
