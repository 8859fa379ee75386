"""Writing a map so that it reads back exactly."""

import gzip
import re
import secrets
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from overlay.model.files.graphml import graphml_lines
from overlay.model.files.reading import FilePath
from overlay.model.files.source import MapError, plain_suffix, uncompressed
from overlay.model.network import Network


def map_files(path: FilePath, coordinates: FilePath | None = None) -> list[Path]:
    """The files that `write_map` writes for these arguments."""
    path = Path(path)
    if not path.name or path.is_dir():
        raise MapError(f"{path}: is a folder; name a file, such as network.edge")
    if path.suffix.lower() in (".bz2", ".xz"):
        raise MapError(f"{path}: the only compression that is written is .gz")
    if plain_suffix(path) == ".graphml":
        if coordinates is not None:
            raise MapError(f"{path}: GraphML holds the coordinates itself")
        return [path]
    beside = uncompressed(path).with_suffix(".coord.gz" if _is_gzip(path) else ".coord")
    table = beside if coordinates is None else Path(coordinates)
    if table.resolve() == path.resolve():
        raise MapError(f"{path}: this is where the coordinates go; name the file of links")
    return [path, table]


def write_map(network: Network, path: FilePath, coordinates: FilePath | None = None) -> list[Path]:
    """Write GraphML if `path` ends in .graphml, else a list of links and a table of coordinates.

    The table goes to `coordinates`, by default `path` with the extension .coord. A further .gz
    compresses. Existing files are replaced only once all the new ones are whole.

    Returns the files written. Raises `MapError`.
    """
    files = map_files(path, coordinates)
    contents = [graphml_lines(network)] if len(files) == 1 else _plain_contents(network)
    drafts = [file.with_name(f".{secrets.token_hex(8)}.part") for file in files]
    file = files[0]
    try:
        for file, draft, lines in zip(files, drafts, contents, strict=True):
            _write(draft, lines, compress=_is_gzip(file))
        for file, draft in zip(files, drafts, strict=True):
            draft.replace(file)
    except OSError as error:
        raise MapError(f"{file}: cannot be written: {error.strerror}") from error
    finally:
        for draft in filter(Path.exists, drafts):
            draft.unlink()
    return files


def _is_gzip(path: Path) -> bool:
    return path.suffix.lower() == ".gz"


def _write(path: Path, lines: Iterator[str], *, compress: bool) -> None:
    # No name or time in the gzip header, so that a seed gives the same bytes every time.
    with (
        path.open("wb") as file,
        gzip.GzipFile("", "wb", 6, file, mtime=0) if compress else file as stream,
    ):
        while block := "".join(islice(lines, 65_536)):
            stream.write(block.encode())


def _plain_contents(network: Network) -> list[Iterator[str]]:
    names = [_field(name) for name in network.names]

    def links() -> Iterator[str]:
        yield "# source target\n"
        for u, v in zip(*network.links.T.tolist(), strict=True):
            yield f"{names[u]} {names[v]}\n"

    def table() -> Iterator[str]:
        yield "# id r theta\n"
        for name, r, theta in zip(names, network.r.tolist(), network.theta.tolist(), strict=True):
            yield f"{name} {r} {theta}\n"

    return [links(), table()]


def _field(name: str) -> str:
    if re.fullmatch(r"[\w.:/@+-]*\w", name):
        return name
    if not name or re.search("[\r\n\0\ud800-\udfff]", name):
        raise MapError(f"a list of links cannot hold the node name {name!r}")
    return '"' + name.replace('"', '""') + '"'
