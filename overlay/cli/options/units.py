"""Option types for values with units."""

from collections.abc import Callable

import click

from overlay.core.errors import InvalidInput
from overlay.core.units import parse_duration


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
