"""A file's bytes, decompressed, and refused early if there are too many."""

import bz2
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from io import BufferedIOBase, BytesIO
from pathlib import Path

MAX_BYTES = 2**31
MAX_LINES = 100_000_000
MAX_LINE_BYTES = 2**26

_CHUNK = 2**20
_DECOMPRESSORS: dict[bytes, Callable[[BytesIO], BufferedIOBase]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_NOT_TEXT = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "is a workbook or a zip archive; save or unpack it as CSV",
    rb".{257}ustar[\0 ][0 ]": "is a tar archive; unpack it, and name the file that it holds",
    rb"\x93NUMPY": "is a NumPy array; write it as text, with numpy.savetxt",
    rb"MATLAB \d\.\d MAT-file": "is a MATLAB file; write the matrix as text, with writematrix",
    rb"\x80[\x02-\x05]": "is a Python pickle; write what it holds as GraphML or CSV",
}


class Unreadable(Exception):
    """The message is the reason, to follow the file's name."""


def unpacked(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            _check_size(path.stat().st_size)
            data = b"".join(_checked_chunks(file))
    except OSError as error:
        raise Unreadable(f"cannot be read: {error.strerror}") from error
    data = _decompressed(data)
    for magic, reason in _NOT_TEXT.items():
        if re.match(magic, data, re.DOTALL):
            raise Unreadable(reason)
    return data


def _decompressed(data: bytes) -> bytes:
    for magic, decompressed in _DECOMPRESSORS.items():
        if re.match(magic, data):
            try:
                # Measured first, so that a small file that is refused never takes much memory.
                size = sum(map(len, _checked_chunks(decompressed(BytesIO(data)))))
                return decompressed(BytesIO(data)).read(size)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise Unreadable(f"the compressed data is damaged: {error}") from error
    return data


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise Unreadable(f"holds more than {MAX_BYTES >> 30} GiB, which is the limit")


def _checked_chunks(stream: BufferedIOBase) -> Iterator[bytes]:
    """The stream's chunks, as long as they keep within the limits.

    XML is often written without line breaks, so there the end of a tag counts as one.
    """
    size = lines = unbroken = 0
    breaks = [b"\n", b"\r"]
    while chunk := stream.read(_CHUNK):
        if not size and b"<" in chunk[:16]:
            breaks.append(b">")
        size += len(chunk)
        _check_size(size)
        lines += chunk.count(b"\n") or chunk.count(b"\r")
        if lines > MAX_LINES:
            raise Unreadable(f"has more than {MAX_LINES:,} lines, which is the limit")
        last = max(map(chunk.rfind, breaks))
        unbroken = unbroken + len(chunk) if last < 0 else len(chunk) - last - 1
        if unbroken > MAX_LINE_BYTES:
            raise Unreadable(
                f"has a line of more than {MAX_LINE_BYTES >> 20} MiB, which is the limit"
            )
        yield chunk
