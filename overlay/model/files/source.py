"""A map file as text, whatever its compression and encoding, and the options for reading it."""

import codecs
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from overlay.core.errors import InvalidInput
from overlay.model.files.unpacking import Unreadable, unpacked

AngleUnit = Literal["radians", "degrees"]

HEAD = 100_000
"""How many characters of a file are searched for the signature of a format."""

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY = re.compile("[\udc80-\udcff]")
_XML_COMMENT = re.compile(r"<!--.*?(?:-->|\Z)", re.DOTALL)
_COMMENT_OPENING = re.compile(r'\s*[#%;]|[^"]*\s#\s|[^",;|\t]* #|[^"=]*=[^"]*\s;')
"""A whole line, or its end: in any table, between spaces, or after Mini-NDN's settings."""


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
        try:
            text = self._decode(unpacked(path)).replace("\ufeff", "").rstrip("\x1a")
        except Unreadable as error:
            raise self.error(None, str(error)) from error
        self.text = unicodedata.normalize("NFC", _with_newlines(text))
        if not self.text.strip():
            raise self.error(None, "is empty")

    def error(self, line: int | None, message: str) -> MapError:
        return MapError(self._locate(line, message))

    def note(self, line: int | None, message: str) -> None:
        self.options.notify(self._locate(line, message))

    def _locate(self, line: int | None, message: str) -> str:
        return f"{self.path}, line {line}: {message}" if line else f"{self.path}: {message}"

    def _decode(self, data: bytes) -> str:
        marked = next((v for mark, v in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
        encoding = marked or self.options.encoding or _unmarked_encoding(data)
        try:
            text = data.decode(encoding)
        except LookupError:
            raise self.error(None, f"{encoding!r} is not a known text encoding") from None
        except UnicodeDecodeError as error:
            if error.encoding == "utf-8":
                text, before = _with_legacy_comments(data)
            else:
                text, before = "", data[: error.start].decode(encoding, "replace")
            if before is not None:
                raise self.error(
                    before.count("\n") + 1,
                    f"this is not {encoding} text; {self.options.encoding_remedy}",
                ) from None
        if "\0" in text:
            raise self.error(None, "is not a text file; if it is, name its --encoding")
        return text


def plain_suffix(path: Path) -> str:
    """A file's extension in lower case, not counting that of its compression."""
    return uncompressed(path).suffix.lower()


def uncompressed(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in (".gz", ".bz2", ".xz") else path


def _with_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _with_legacy_comments(data: bytes) -> tuple[str, str | None]:
    """The text as UTF-8, and what precedes the first other byte that is not in a comment."""
    text = _with_newlines(data.decode("utf-8-sig", "surrogateescape"))
    text = _XML_COMMENT.sub(lambda comment: _STRAY.sub("?", comment[0]), text)
    for stray in re.finditer(_STRAY.pattern + ".*", text):
        opening = text[text.rfind("\n", 0, stray.start()) + 1 : stray.start()]
        if not _COMMENT_OPENING.match(re.sub(r'"[^"]*"', "x", opening)):
            return text, text[: stray.start()]
    return _STRAY.sub("?", text), None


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
