"""`overlay dump` and `overlay restore`."""

import shutil
import signal
import sys
import tempfile
import time
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, BinaryIO

import click

from overlay.cli.options.target import Target, call_options
from overlay.cli.output.progress import Progress
from overlay.cli.output.text import counted, escape, note, print_result
from overlay.client import ApiClient
from overlay.core.bounds import Backoff
from overlay.core.entries import MAX_TTL_S
from overlay.core.errors import Conflict, InvalidInput, OverlayError, Overloaded, Tampered
from overlay.disk.dump_file import DumpReader, Header, Record, write_dump
from overlay.system.files import reason, replacing_privately

_WRITERS = 16
_MAX_OVERLOADS = 10

_LEFT_OUT = {
    "kept": "had a value already, which only --overwrite replaces",
    "expired": "had expired",
    "foreign": "had a signature for another network",
    "forged": "did not bear their writer's signature",
}
"""Why a restore has not written a key."""


@click.command("dump")
@click.argument("file", type=click.Path(dir_okay=False, allow_dash=True))
@call_options
def dump(file: str, target: Target, as_json: bool) -> None:
    """Write every value of the store to FILE, with lifetimes and signed values, and without locks.

    It is no snapshot: each key is read at some moment of the dump. FILE is replaced only by a whole
    dump, and - is standard output.
    """
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that no partial file is left
    counts = Counter(keys=0, signed=0)

    def records(client: ApiClient, progress: Progress) -> Iterator[Record]:
        for key, entry in client.scan():
            counts["keys"] += 1
            progress(f"dumped {counted(counts['keys'], 'key')}")
            yield Record(key, entry.value, None if entry.ttl is None else time.time() + entry.ttl)
        for key, entry in client.scan_signed():
            counts["signed"] += 1
            yield Record(key, entry.value, signed_version=entry.version)

    with target.client() as client, _output(file) as output, Progress() as progress:
        write_dump(output, client.status().network, time.time(), records(client, progress))
    line = (
        f"dumped {counted(counts['keys'], 'key')} and {counted(counts['signed'], 'signed value')}"
    )
    if file == "-":
        note(line)
    else:
        print_result(as_json, dict(counts), line)


@click.command("restore")
@click.argument("file", type=click.File("rb"))
@click.option("--overwrite", is_flag=True, help="Also replace the values that keys have now.")
@call_options
def restore(file: BinaryIO, overwrite: bool, target: Target, as_json: bool) -> None:
    """Store the values that `overlay dump` has written to FILE; - is standard input.

    A key that has a value keeps it. A damaged file is refused before anything is written, and a
    restore that has failed can be run again.
    """
    counts = Counter(dict.fromkeys(["restored", *_LEFT_OUT], 0))
    with ExitStack() as stack:
        reader = DumpReader(stack.enter_context(_seekable(file)), file.name)
        client, progress = stack.enter_context(target.client()), stack.enter_context(Progress())
        network = client.status().network
        store = partial(_store_patiently, client, reader.header, network, overwrite)
        writers = stack.enter_context(ThreadPoolExecutor(_WRITERS))
        under_way = deque[Future[str]]()
        for record in reader:
            under_way.append(writers.submit(store, record))
            if len(under_way) > _WRITERS:
                counts[under_way.popleft().result()] += 1
                progress(f"{counts.total():,} of {counted(reader.count, 'key')}")
        counts.update(write.result() for write in under_way)
    others = [f"{counts[kind]:,} {words}" for kind, words in _LEFT_OUT.items() if counts[kind]]
    line = f"restored {counts['restored']:,} of {counted(reader.count, 'key')}"
    print_result(as_json, dict(counts), "; ".join([line, *others]))
    if counts["foreign"]:
        note(
            f"warning: signed values restore only into a network named {reader.header.network!r}, "
            f"and this one is {network!r}"
        )


def _store_patiently(
    client: ApiClient, header: Header, network: str, overwrite: bool, record: Record
) -> str:
    """Restore one record, and name the outcome. A peer that is overloaded is given time."""
    backoff = Backoff(0.05, 2.0)
    while True:
        try:
            return _store(client, header, network, overwrite, record)
        except OverlayError as error:
            if not isinstance(error, Overloaded) or backoff.attempts == _MAX_OVERLOADS:
                where = f"the restore has stopped at the key '{escape(record.key[:80])}'"
                raise type(error)(f"{where}, and can be run again: {error}") from None
        time.sleep(backoff.next_s())


def _store(client: ApiClient, header: Header, network: str, overwrite: bool, record: Record) -> str:
    ttl_s = None
    if record.expires is not None:
        # A clock that is behind the dump's must not lengthen the lifetime.
        ttl_s = min(MAX_TTL_S, record.expires - max(time.time(), header.created))
        if ttl_s <= 0:
            return "expired"
    try:
        if record.signed_version is not None:
            if network != header.network:
                return "foreign"
            client.restore_signed(record.key, record.value, record.signed_version)
        elif overwrite:
            client.put(record.key, record.value, ttl_s)
        else:
            client.compare_and_set(record.key, record.value, None, ttl_s)
    except Conflict:
        return "kept"
    except Tampered:
        return "forged"
    return "restored"


@contextmanager
def _output(file: str) -> Iterator[IO[bytes]]:
    if file == "-":
        yield sys.stdout.buffer
        return
    path = Path(file).resolve()
    if Path(file).exists() and not path.is_file():
        raise InvalidInput(f"{file} is no regular file; give - to write to standard output")
    try:
        with replacing_privately(path) as output:
            yield output
    except OverlayError:  # `Timeout` is an `OSError` too.
        raise
    except OSError as error:
        raise InvalidInput(f"cannot write {file}: {reason(error)}") from None


@contextmanager
def _seekable(file: BinaryIO) -> Iterator[IO[bytes]]:
    """The file, or a copy of a pipe, since it is read once to check it and once to restore it."""
    if file.seekable():
        yield file
        return
    with tempfile.TemporaryFile() as copy:
        shutil.copyfileobj(file, copy)
        copy.seek(0)
        yield copy
