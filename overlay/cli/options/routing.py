"""The options that choose a topology, a way of forwarding, and their parameters."""

import tomllib
from collections.abc import Sequence
from typing import Any

import click

from overlay.cli.options.kinds import Decorator
from overlay.core.forwarding import ALGORITHMS
from overlay.core.params import checked_params
from overlay.node.routing.topologies.declarations import DEFAULT_TOPOLOGY, TOPOLOGIES


def split_setting(setting: str, example: str) -> tuple[str, str]:
    name, equals, value = setting.partition("=")
    if not equals:
        raise click.UsageError(f"Expected KEY=VALUE, such as {example}, not {setting!r}.")
    return name.strip(), value.strip()


def toml_value(text: str) -> Any:
    """Read a value as a TOML file would hold it, except that text needs no quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text.strip()


def _params(_: click.Context, __: click.Parameter, settings: Sequence[str]) -> dict[str, Any]:
    pairs = (split_setting(each, "weight=2") for each in settings)
    return checked_params({name: toml_value(text) for name, text in pairs})


def _forwarding(_: click.Context, __: click.Parameter, text: str) -> str:
    return text.lower() if text.lower() in ALGORITHMS else text


def forwarding_option(name: str) -> Decorator:
    return click.option(
        name,
        default="gpgf",
        metavar="ogf|mgf|gpgf|FILE",
        callback=_forwarding,
        help="Original, modified or Gravity-Pressure greedy forwarding, or a file with `next_hop`.",
    )


topology_option = click.option(
    "--topology",
    default=DEFAULT_TOPOLOGY,
    metavar="NAME|FILE",
    help=f"{', '.join(TOPOLOGIES)}, or a file that defines one.",
)
param_option = click.option(
    "--param",
    "params",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_params,
    help="A parameter for the app, the strategy or the topology. Can be repeated.",
)
