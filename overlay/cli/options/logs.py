"""The log of a long-running command."""

import logging
from functools import wraps
from typing import Any

import click

from overlay.cli.options.kinds import Command
from overlay.cli.output.text import escape
from overlay.system.json_log import JsonFormatter, log_to_stderr, time_of

LEVELS = ("debug", "info", "warning", "error")


def log_options(function: Command) -> Command:
    """Add the options to a command, and set up its log by them before it runs."""

    @click.option(
        "--log-level",
        type=click.Choice(LEVELS, case_sensitive=False),
        default="info",
        help="The least severe messages to log.",
    )
    @click.option("--log-json", is_flag=True, help="Log one JSON object a line.")
    @wraps(function)
    def with_log(*, log_level: str, log_json: bool, **values: Any) -> Any:
        set_up_logging(log_level, log_json)
        return function(**values)

    return with_log


def set_up_logging(level: str = "info", as_json: bool = False) -> None:
    log_to_stderr(level, JsonFormatter() if as_json else _TextFormatter())


class _TextFormatter(logging.Formatter):
    """One line a record, so that a remote peer's words cannot forge a second one."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        return escape(f"{time_of(record)} {record.levelname:<7} {record.message}")

    def formatException(self, ei: "logging._SysExcInfoType") -> str:
        return "\n".join(f"    {escape(line)}" for line in super().formatException(ei).split("\n"))
