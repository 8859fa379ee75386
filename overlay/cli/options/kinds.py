"""What options are made of: types of values, and bundles that reach a command as one object."""

from collections.abc import Callable
from dataclasses import fields
from functools import reduce, wraps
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


def together(*decorators: Decorator) -> Decorator:
    """Make one decorator of several, as if they were written one below the other."""
    return lambda function: reduce(lambda inner, outer: outer(inner), decorators[::-1], function)


def bundle(keyword: str, shape: type[Any], *options: Decorator) -> Decorator:
    """Make a decorator that adds `options`, and passes their values as one dataclass, `keyword`."""

    def decorate(function: Command) -> Command:
        @together(*options)
        @wraps(function)
        def bundled(**values: Any) -> Any:
            whole = shape(*(values.pop(field.name) for field in fields(shape) if not field.kw_only))
            return function(**values, **{keyword: whole})

        return bundled

    return decorate
