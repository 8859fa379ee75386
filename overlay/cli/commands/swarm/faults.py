"""The swarm commands that break peers and mend them."""

import click

from overlay.cli.options.swarm import Selection, changes_peers, opened, selection_options
from overlay.cli.options.target import Target, name_option, swarm_name, target_options
from overlay.cli.options.testbed import LinkOptions, link_options
from overlay.cli.output import swarm as reports
from overlay.cli.output.text import json_option, print_result
from overlay.swarm import Member, Swarm
from overlay.swarm.shaping import shape_network


@click.command()
@selection_options
@click.option("--graceful", is_flag=True, help="Let them say goodbye and hand over their values.")
@changes_peers("killed")
def kill(swarm: Swarm, selection: Selection, graceful: bool) -> list[Member]:
    """End peers without warning, as a crash would."""
    return swarm.kill(selection.ids(swarm), graceful=graceful)


@click.command()
@click.argument("peers", nargs=-1)
@changes_peers("restarted", waits=True)
def restart(swarm: Swarm, peers: tuple[str, ...]) -> list[Member]:
    """Start killed peers again, by default all, with the same ids."""
    return swarm.restart(peers or None)


@click.command()
@selection_options
@click.option("--whole-processes", is_flag=True, help="Also freeze the peers packed with them.")
@changes_peers("froze")
def freeze(swarm: Swarm, selection: Selection, whole_processes: bool) -> list[Member]:
    """Stop peers with their sockets open."""
    return swarm.freeze(selection.ids(swarm), whole_processes=whole_processes)


@click.command()
@click.argument("peers", nargs=-1)
@name_option
@json_option
def thaw(peers: tuple[str, ...], name: str | None, as_json: bool) -> None:
    """Let frozen peers go on, by default all."""
    reports.report_change("thawed", Swarm(swarm_name(name)).thaw(peers or None), as_json)


@click.command()
@selection_options
@changes_peers("cut off")
def partition(swarm: Swarm, selection: Selection) -> list[Member]:
    """Cut peers off from the rest, by default a random half."""
    if selection == Selection((), None, None):
        selection = Selection((), "50%", None)
    return swarm.partition(selection.ids(swarm))


@click.command()
@name_option
@json_option
def heal(name: str | None, as_json: bool) -> None:
    """End the partition."""
    reports.report_change("reconnected", Swarm(swarm_name(name)).heal(), as_json)


@click.command()
@selection_options
@link_options
@click.option("--reset", is_flag=True, help="First end the conditions that were set before.")
@target_options
@json_option
def shape(
    selection: Selection, links: LinkOptions, reset: bool, target: Target, as_json: bool
) -> None:
    """Change the conditions on the links of some peers, by default all.

    Conditions that are not named stay as they are. With none, print the present ones.
    """
    round_trips_ms, everyone = links.round_trips_ms(), selection == Selection((), None, None)
    if target.via is not None:
        survey, access = target.observer()(), target.access
        ids = None if everyone else selection.ids_in(survey)
        conditions = shape_network(survey, access, links.changes, ids, round_trips_ms, reset)
    elif links.changes or round_trips_ms or reset:
        with opened(target.name) as swarm:
            ids = None if everyone else selection.ids(swarm)
            conditions = swarm.shape(
                ids, round_trips_ms=round_trips_ms, reset=reset, **links.changes
            )
    else:
        conditions = Swarm(swarm_name(target.name)).state().settings.conditions
    words = conditions.describe()
    fields = {"everyone": conditions.everyone, "peers": conditions.peers, "described": words}
    print_result(as_json, fields, "; ".join(words) or "no conditions")
