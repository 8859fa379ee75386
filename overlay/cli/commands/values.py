"""`overlay put`, `get`, `delete`, `keys`, `forget` and `watch`."""

import os
from itertools import islice
from typing import BinaryIO

import click

from overlay.cli.options.kinds import DURATION
from overlay.cli.options.logs import set_up_logging
from overlay.cli.options.payloads import json_fields, piped_unless, read_payload
from overlay.cli.options.target import Target, call_options, count_option
from overlay.cli.output.text import Absent, escape, print_json, print_result, say, write_bytes
from overlay.core.records import VersionedValue

_if_version_option = click.option(
    "--if-version", metavar="VERSION", help="Only if the key has this version; else exit with 4."
)


@click.command("put")
@click.argument("key")
@click.argument("value", required=False)
@click.option("--file", type=click.File("rb"), help="Store this file's bytes; - is standard input.")
@click.option("--ttl", type=DURATION, help="Let the value expire after this long.")
@_if_version_option
@click.option("--if-absent", is_flag=True, help="Only if the key has no value; else exit with 4.")
@call_options
def put(
    key: str,
    value: str | None,
    file: BinaryIO | None,
    ttl: float | None,
    if_version: str | None,
    if_absent: bool,
    target: Target,
    as_json: bool,
) -> None:
    """Store VALUE under KEY. With no VALUE, it is read from --file or from a pipe.

    With a condition, it prints the new version.
    """
    if if_absent and if_version is not None:
        raise click.UsageError("Give either --if-version or --if-absent.")
    data, written = read_payload(value, piped_unless(value, file), "value"), {}
    with target.client() as client:
        if if_absent or if_version is not None:
            entry = client.compare_and_set(os.fsencode(key), data, if_version, ttl)
            written["version"] = entry.version
        else:
            client.put(os.fsencode(key), data, ttl)
    if as_json:
        print_json({"stored": True, "bytes": len(data), **written})
    elif written:
        say(written["version"])


@click.command("get")
@click.argument("key")
@click.option("--with-version", is_flag=True, help="Print the value's version on a line before it.")
@call_options
def get(key: str, with_version: bool, target: Target, as_json: bool) -> None:
    """Print the value stored under KEY. The exit status is 3 if there is none."""
    with target.client() as client:
        if with_version:
            entry = client.get_entry(os.fsencode(key))
            value, fields = None if entry is None else entry.value, _entry_fields(entry)
        else:
            entry, value = None, client.get(os.fsencode(key))
            fields = {"found": value is not None, **json_fields("value", value)}
    if as_json:
        print_json(fields)
    elif value is not None:
        if entry is not None:
            say(entry.version)
        write_bytes(value)
    if value is None:
        raise Absent(f"no such key: {key}")


@click.command("delete")
@click.argument("key")
@_if_version_option
@call_options
def delete(key: str, if_version: str | None, target: Target, as_json: bool) -> None:
    """Delete the value stored under KEY. Without a condition, it is no error if there is none."""
    with target.client() as client:
        client.delete(os.fsencode(key), if_version=if_version)
    if as_json:
        print_json({"deleted": True})


@click.command("keys")
@click.argument("prefix", default="")
@click.option("--limit", type=click.IntRange(min=0), metavar="N", help="Stop after this many.")
@call_options
def keys(prefix: str, limit: int | None, target: Target, as_json: bool) -> None:
    """List the keys that start with PREFIX, in order. It visits the whole ring.

    With --json, each is an object on a line of its own.
    """
    with target.client() as client:
        for key, entry in client.scan(os.fsencode(prefix), limit=limit):
            facts = {"bytes": len(entry.value), "version": entry.version, "ttl": entry.ttl}
            print_result(as_json, {**json_fields("key", key), **facts}, escape(key), indent=None)


@click.command("forget")
@click.argument("peer", metavar="ID")
@call_options
def forget(peer: str, target: Target, as_json: bool) -> None:
    """Tell a network under `--on-partition wait` that the peer ID is gone for good.

    Keys whose majority needed it are served again by the replicas that remain, which may lack the
    latest writes.
    """
    peer_id = target.peer_id(peer)
    with target.client() as client:
        client.forget(peer_id)
    if as_json:
        print_json({"forgotten": peer_id})


@click.command("watch")
@click.argument("key")
@count_option
@call_options
def watch(key: str, count: int | None, target: Target, as_json: bool) -> None:
    """Print the version and value of KEY now, and at each change until interrupted."""
    set_up_logging()
    with target.client() as client, client.watch(os.fsencode(key)) as changes:
        for entry in islice(changes, count):
            line = "no value" if entry is None else f"{entry.version}  {escape(entry.value)}"
            print_result(as_json, _entry_fields(entry), line, indent=None)


def _entry_fields(entry: VersionedValue | None) -> dict[str, object]:
    value, version, ttl = (entry.value, entry.version, entry.ttl) if entry else (None, None, None)
    return {"found": bool(entry), **json_fields("value", value), "version": version, "ttl": ttl}
