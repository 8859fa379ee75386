"""Several options that reach a command as one object."""

from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from typing import Any

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]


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
