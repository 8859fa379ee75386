"""What options are made of: types of values, and bundles that reach a command as one object."""

from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from typing import Any

import click

from overlay.core.errors import InvalidInput
from overlay.core.units import parse_duration

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]


class Quantity(click.ParamType):  # type: ignore[type-arg]
    def __init__(self, name: str, parse: Callable[[object], float]) -> None:
        self.name = name
        self._parse = parse

    def convert(
        self, value: object, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        try:
            return self._parse(value)
        except InvalidInput as error:
            self.fail(f"{error}.", param, ctx)


DURATION = Quantity("duration", parse_duration)


def bundle(keyword: str, shape: type[Any], *options: Decorator) -> Decorator:
    """A decorator that adds `options`, and passes their values as one dataclass, `keyword`."""

    def decorate(function: Command) -> Command:
        @wraps(function)
        def bundled(**values: Any) -> Any:
            whole = shape(*(values.pop(field.name) for field in fields(shape) if not field.kw_only))
            return function(**values, **{keyword: whole})

        command: Command = bundled
        for option in reversed(options):
            command = option(command)
        return command

    return decorate
