"""Private files: read as editors save them, and written whole or not at all."""

import codecs
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

StrPath = str | os.PathLike[str]

_MAX_FILE_BYTES = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: StrPath) -> str:
    """A small file's text, in UTF-8 or what a byte-order mark declares.

    Raises `OSError`, or a `ValueError` that never quotes the contents.
    """
    if not isinstance(path, str | bytes | os.PathLike):  # `open` would take True for stdout.
        raise ValueError("it is not a path")
    with open(path, "rb") as file:
        data = file.read(_MAX_FILE_BYTES + 1)
    if len(data) > _MAX_FILE_BYTES:
        raise ValueError("it is larger than 1 MiB")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = None
    if text is None or "\0" in text:
        raise ValueError("it is not UTF-8 text")
    return text


def write_private(path: Path, data: bytes) -> None:
    with replacing_privately(path) as file:
        file.write(data)


@contextmanager
def replacing_privately(path: Path) -> Iterator[BinaryIO]:
    """Replace `path` atomically with a file that only its owner can read. Raises `OSError`."""
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with open(descriptor, "wb") as file:
            yield file
            file.flush()
            os.fsync(descriptor)
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)
    sync_directory(path.parent)


def sync_directory(path: Path) -> None:
    if os.name == "posix":
        directory = os.open(path, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)


def is_exposed(path: StrPath) -> bool:
    """Whether every user of this machine may read the file."""
    return os.name == "posix" and bool(os.stat(path).st_mode & 0o004)


def reason(error: Exception) -> str:
    """An error's cause, without the number and file name that `OSError` adds."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
