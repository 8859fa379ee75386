"""A command group that imports a subcommand only when it is used."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

import click

from overlay.cli.options.environment import bind_environment, typed_first


class LazyGroup(click.Group):
    """`lazy` maps a name to its `module:function` within `overlay.cli.commands`, and a summary.

    Every option of every subcommand can also be set as OVERLAY_<OPTION>.
    """

    def __init__(self, *args: Any, lazy: Mapping[str, tuple[str, str]], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._lazy = lazy

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*self.commands, *self._lazy]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        command = self.commands.get(cmd_name)
        if cmd_name in self._lazy:
            place, _ = self._lazy[cmd_name]
            module, function = place.split(":")
            command = getattr(import_module(f"overlay.cli.commands.{module}"), function)
        if command is not None:
            bind_environment(command)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, arguments = super().resolve_command(ctx, args)
        if command is not None:
            ctx.with_resource(typed_first(command, arguments, ctx))
        return name, command, arguments

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        rows = [(name, command.get_short_help_str(70)) for name, command in self.commands.items()]
        rows += [(name, summary) for name, (_, summary) in self._lazy.items()]
        with formatter.section("Commands"):
            formatter.write_dl(rows)
