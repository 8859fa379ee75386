"""`overlay put`, `overlay get` and `overlay delete`."""

import os
import sys
from typing import BinaryIO

import click

from overlay.cli.options.payloads import json_fields, read_payload
from overlay.cli.options.target import Target, target_options, timeout_option
from overlay.cli.options.units import DURATION
from overlay.cli.output.text import json_option, print_json, write_bytes


@click.command("put")
@click.argument("key")
@click.argument("value", required=False)
@click.option("--file", type=click.File("rb"), help="Store this file's bytes; - is standard input.")
@click.option("--ttl", type=DURATION, help="Let the value expire after this long.")
@target_options
@timeout_option
@json_option
def put(
    key: str,
    value: str | None,
    file: BinaryIO | None,
    ttl: float | None,
    target: Target,
    timeout: float,
    as_json: bool,
) -> None:
    """Store VALUE under KEY. With no VALUE, it is read from --file or from a pipe."""
    if value is None and file is None and sys.stdin is not None and not sys.stdin.isatty():
        file = sys.stdin.buffer
    data = read_payload(value, file, "value")
    with target.client(timeout) as client:
        client.put(os.fsencode(key), data, ttl)
    if as_json:
        print_json({"stored": True, "bytes": len(data)})


class _Absent(click.ClickException):
    exit_code = 3  # so that a script can tell "no such key" from a failure to find out


@click.command("get")
@click.argument("key")
@target_options
@timeout_option
@json_option
def get(key: str, target: Target, timeout: float, as_json: bool) -> None:
    """Print the value stored under KEY. The exit status is 3 if there is none."""
    with target.client(timeout) as client:
        value = client.get(os.fsencode(key))
    if as_json:
        print_json({"found": value is not None, **json_fields("value", value)})
    elif value is not None:
        write_bytes(value)
    if value is None:
        raise _Absent(f"no such key: {key}")


@click.command("delete")
@click.argument("key")
@target_options
@timeout_option
@json_option
def delete(key: str, target: Target, timeout: float, as_json: bool) -> None:
    """Delete the value stored under KEY. It is no error if there is none."""
    with target.client(timeout) as client:
        client.delete(os.fsencode(key))
    if as_json:
        print_json({"deleted": True})
