"""The file of `overlay dump`: a line of JSON for its header, one for each value, and a checksum.

Both directions hold one line at a time. docs/reference/dump-file.md describes the format.
"""

from collections.abc import Iterable, Iterator
from hashlib import sha256
from typing import IO, Annotated, TypeVar

import msgspec
from msgspec import Meta, Struct

from overlay.core.errors import InvalidInput
from overlay.core.limits import KIB, MIB

T = TypeVar("T")

FORMAT = "overlay-dump"
VERSION = 1

_MAX_HEADER_BYTES = 64 * KIB
_MAX_LINE_BYTES = 512 * MIB
_TRAILER_START = b'{"count":'


class _Format(Struct, frozen=True):
    """The part of the header that every version has."""

    format: str
    version: int


class Header(_Format, frozen=True):
    network: str
    created: float
    """When the dump began, in seconds since 1970."""


class Record(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    key: bytes
    value: bytes
    expires: float | None = None
    """In seconds since 1970."""
    signed_version: Annotated[str, Meta(pattern=r"^[0-9a-f]{48}\Z")] | None = None
    """Marks a signed value, whose signature covers this."""


def write_dump(file: IO[bytes], network: str, created: float, records: Iterable[Record]) -> None:
    header = _line(Header(FORMAT, VERSION, network, created))
    file.write(header)
    digest, count = sha256(header), 0
    for line in map(_line, records):
        file.write(line)
        digest.update(line)
        count += 1
    file.write(_trailer(count, digest.hexdigest()))


class DumpReader:
    """Checks the whole file when it is made, and raises `InvalidInput` unless that is sound."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        self._file, self._name = file, name
        self._first_line = file.readline(_MAX_HEADER_BYTES)
        self.header = self._read_header()
        self._start = file.tell()
        self.count = sum(1 for _ in self)

    def __iter__(self) -> Iterator[Record]:
        file, digest, count = self._file, sha256(self._first_line), 0
        file.seek(self._start)
        while (line := file.readline(_MAX_LINE_BYTES)).endswith(b"\n"):
            if line.startswith(_TRAILER_START):
                if line != _trailer(count, digest.hexdigest()):
                    raise self._refusal("is damaged: its contents do not match its checksum")
                if file.read(1):
                    raise self._refusal("is damaged: something follows its checksum")
                return
            digest.update(line)
            count += 1
            yield self._decode(line, Record, f"is damaged in line {count + 1}")
        raise self._refusal("is cut off: it does not end with a whole line for its checksum")

    def _read_header(self) -> Header:
        line, foreign = self._first_line, "is not a file of `overlay dump`, or its start is damaged"
        if not line:
            raise self._refusal("is empty")
        if (found := self._decode(line, _Format, foreign)).format != FORMAT:
            raise self._refusal(foreign)
        if found.version != VERSION:
            raise self._refusal(f"has format {found.version}, and this release reads {VERSION}")
        if line.endswith(b"\r\n"):
            raise self._refusal(
                "has been changed: its lines end in CR LF, and were written with LF"
            )
        return self._decode(line, Header, "is damaged in line 1")

    def _decode(self, line: bytes, shape: type[T], complaint: str) -> T:
        try:
            return msgspec.json.decode(line, type=shape)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise self._refusal(f"{complaint} ({error})") from None

    def _refusal(self, complaint: str) -> InvalidInput:
        return InvalidInput(f"{self._name} {complaint}")


def _line(record: object) -> bytes:
    return msgspec.json.encode(record) + b"\n"


def _trailer(count: int, checksum: str) -> bytes:
    return _line({"count": count, "sha256": checksum})
