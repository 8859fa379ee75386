"""The log of a long-running command."""

import logging
from collections.abc import Callable
from typing import TypeVar

import click

from overlay.cli.output.text import escape
from overlay.system.json_log import JsonFormatter, log_to_stderr, time_of

F = TypeVar("F", bound=Callable[..., object])

LEVELS = ("debug", "info", "warning", "error")


def log_options(command: F) -> F:
    """Adds `log_level` and `log_json`, to be passed to `set_up_logging`."""
    level = click.option(
        "--log-level",
        type=click.Choice(LEVELS, case_sensitive=False),
        default="info",
        help="The least severe messages to log.",
    )
    as_json = click.option("--log-json", is_flag=True, help="Log one JSON object a line.")
    return level(as_json(command))


def set_up_logging(level: str = "info", as_json: bool = False) -> None:
    log_to_stderr(level, JsonFormatter() if as_json else _TextFormatter())


class _TextFormatter(logging.Formatter):
    """One line a record, so that a remote peer's words cannot forge a second one."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        return escape(f"{time_of(record)} {record.levelname:<7} {record.message}")

    def formatException(self, ei: "logging._SysExcInfoType") -> str:
        return "\n".join(f"    {escape(line)}" for line in super().formatException(ei).split("\n"))
