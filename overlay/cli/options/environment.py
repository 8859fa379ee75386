"""Options in the environment, and how those that were typed beat them.

Click lets a typed option beat its own variable. It must also beat the variables of the options that
would overrule or contradict it.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import click

_CONDITIONS = "delay jitter loss bandwidth peer-bandwidth latency-matrix"
_ALTERNATIVES = (
    "peers random hubs",
    "key peer",
    "if-version if-absent",
    "trace pairs",
    "c mean-degree",
    "force resume",
    "gamma alpha",
)
"""Of each set, a command takes one."""
_DISPLACED = {
    **{name: names for names in _ALTERNATIVES for name in names.split()},
    **dict.fromkeys(("value", "payload", "message"), "file"),
    **dict.fromkeys(_CONDITIONS.split(), "conditions"),
    "name": "via tls-ca all",
    "secret-file": "secret",
    "secondary-secret-file": "secondary-secret",
    "listen": "outbound-only",
    "advertise": "outbound-only",
    "outbound-only": "listen advertise",
    "size": "map map-coordinates",
    "topology": "map map-coordinates",
    "map": "topology",
}
"""For an option or an argument, the variables that do not count when it is typed."""


def bind_environment(command: click.Command) -> None:
    """Let every option of the command, and of its subcommands, be set as OVERLAY_<OPTION>."""
    for parameter in command.params:
        if isinstance(parameter, click.Option) and parameter.envvar is None:
            parameter.envvar = _variable(_name(parameter))
    if isinstance(command, click.Group):
        for subcommand in command.commands.values():
            bind_environment(subcommand)


@contextmanager
def typed_first(
    command: click.Command, arguments: Sequence[str], parent: click.Context
) -> Iterator[None]:
    """Hide, within the block, the environment's variables that these arguments displace."""
    typed = _typed(command, arguments, parent)
    displaced = {other for name in typed for other in _DISPLACED.get(name, "").split()}
    # `shape` changes what is named. What a peer was started with, in its own shell, is not named.
    names_a_change = not typed.isdisjoint(["reset", *_CONDITIONS.split()])
    if command.name == "shape" and (names_a_change or os.environ.get(_variable("shapeable"))):
        displaced.update(_CONDITIONS.split())
    hidden = {
        name: os.environ.pop(name) for name in map(_variable, displaced) if name in os.environ
    }
    try:
        yield
    finally:
        os.environ.update(hidden)


def _typed(command: click.Command, arguments: Sequence[str], parent: click.Context) -> set[str]:
    values = {}
    if not isinstance(command, click.Group):
        with suppress(click.UsageError):  # which the real parse reports
            values = command.make_parser(click.Context(command, parent)).parse_args([*arguments])[0]
    return {
        _name(parameter)
        for parameter in command.params
        if isinstance(value := values.get(parameter.name or ""), str | bool)
        or (isinstance(value, tuple | list) and value)
    }


def _name(parameter: click.Parameter) -> str:
    return max(parameter.opts, key=len).lstrip("-").replace("_", "-")


def _variable(name: str) -> str:
    return "OVERLAY_" + name.upper().replace("-", "_")
