"""A map file as text, whatever its compression and encoding, and the options for reading it."""

import bz2
import codecs
import gzip
import lzma
import re
import unicodedata
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from overlay.core.errors import InvalidInput

AngleUnit = Literal["radians", "degrees"]

_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh[1-9]1AY&SY": bz2.decompress,
    rb"\xfd7zXZ\x00": lzma.decompress,
}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class MapError(InvalidInput):
    """A map file cannot be read or written. The message names the file and, if known, the line."""


class MapWarning(UserWarning):
    """Something that the reader inferred or left out."""


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """See `read_map`."""

    notify: Callable[[str], None]
    columns: str | None = None
    angles: AngleUnit | None = None
    encoding: str | None = None
    drop_unplaced: bool = False
    mu: float | None = None
    encoding_remedy: str = "name its encoding, as in --encoding cp1252"


class Source:
    """One file's text, with "\\n" for every line ending."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path = path
        self.options = options
        text = self._decode(self._read()).replace("\ufeff", "").rstrip("\x1a")
        self.text = unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))
        if not self.text.strip():
            raise self.error(None, "is empty")

    def error(self, line: int | None, message: str) -> MapError:
        return MapError(self._locate(line, message))

    def note(self, line: int | None, message: str) -> None:
        self.options.notify(self._locate(line, message))

    def _locate(self, line: int | None, message: str) -> str:
        return f"{self.path}, line {line}: {message}" if line else f"{self.path}: {message}"

    def _read(self) -> bytes:
        try:
            data = self.path.read_bytes()
        except OSError as error:
            raise self.error(None, f"cannot be read: {error.strerror}") from error
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise self.error(None, "is a workbook or a zip archive; save or unpack it as CSV")
        for magic, decompress in _DECOMPRESSORS.items():
            if re.match(magic, data):
                try:
                    return decompress(data)
                except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                    raise self.error(None, f"the compressed data is damaged: {error}") from error
        return data

    def _decode(self, data: bytes) -> str:
        marked = next((v for mark, v in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
        encoding = marked or self.options.encoding or _unmarked_encoding(data)
        try:
            text = data.decode(encoding)
        except LookupError:
            raise self.error(None, f"{encoding!r} is not a known text encoding") from None
        except UnicodeDecodeError as error:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise self.error(
                line, f"this is not {encoding} text; {self.options.encoding_remedy}"
            ) from None
        if "\0" in text:
            raise self.error(None, "is not a text file; if it is, name its --encoding")
        return text


def plain_suffix(path: Path) -> str:
    """A file's extension in lower case, not counting that of its compression."""
    return uncompressed(path).suffix.lower()


def uncompressed(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in (".gz", ".bz2", ".xz") else path


def _unmarked_encoding(data: bytes) -> str:
    if declared := re.match(rb"<\?xml[^>]*encoding=[\"']([\w.-]+)", data):
        return declared[1].decode()
    # Digits and separators make every second byte of UTF-16 a zero.
    head = data[:4096]
    if head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    if head[0::2].count(0) > len(head) / 4:
        return "utf-16-be"
    return "utf-8"
