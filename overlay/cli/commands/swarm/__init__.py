"""`overlay swarm` and its subcommands."""

import click

from overlay.cli.commands.swarm.faults import freeze, heal, kill, partition, restart, shape, thaw
from overlay.cli.commands.swarm.observe import address, check, list_swarms, logs, status
from overlay.cli.commands.swarm.plot_export import export, plot
from overlay.cli.commands.swarm.up_down import add, down, up
from overlay.cli.lazy_group import LazyGroup

_SUBCOMMANDS = [
    *(up, status, address, check, add),
    *(kill, restart, freeze, thaw, partition, heal, shape),
    *(logs, plot, export, list_swarms, down),
]


@click.group("swarm", cls=LazyGroup, lazy={}, commands=_SUBCOMMANDS)
def command() -> None:
    """Start, check and break many peers on this machine.

    PEERS are ids, beginnings of ids, addresses, or names on a map.
    """
