"""The options of every command that reads or makes a map."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import click

from overlay.cli.output.text import note

if TYPE_CHECKING:
    from overlay.model import Network

encoding_option = click.option(
    "--encoding", metavar="NAME", help="The files' encoding, if not UTF-8 or UTF-16: cp1252, say."
)

_OPTIONS = (
    click.option(
        "--columns",
        metavar="LIST",
        help="The columns of the coordinates, such as id,theta,r or id,kappa,theta. _ skips one.",
    ),
    click.option(
        "--angles",
        type=click.Choice(["radians", "degrees"]),
        help="The unit of the angles, where the file does not show it.",
    ),
    encoding_option,
    click.option("--drop-unplaced", is_flag=True, help="Leave out nodes without coordinates."),
    click.option(
        "--mu", type=float, help="The S1 model's μ, to convert hidden degrees (kappa) to radii."
    ),
)


@dataclass(frozen=True, slots=True)
class MapReader:
    """The user's choices about reading a map."""

    columns: str | None
    angles: Literal["radians", "degrees"] | None
    encoding: str | None
    drop_unplaced: bool
    mu: float | None

    def read(self, path: str | Path, coordinates: str | Path | None = None) -> "Network":
        """Read a map, and say on stderr what was inferred or left out."""
        from overlay.model import read_map

        return read_map(
            path,
            coordinates,
            columns=self.columns,
            angles=self.angles,
            encoding=self.encoding,
            drop_unplaced=self.drop_unplaced,
            mu=self.mu,
            notify=note,
        )


def map_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options to a command, which receives them as one argument, `map_reader`."""

    @wraps(function)
    def with_reader(*arguments: Any, **options: Any) -> Any:
        reader = MapReader(*(options.pop(field.name) for field in fields(MapReader)))
        return function(*arguments, map_reader=reader, **options)

    for option in reversed(_OPTIONS):
        with_reader = option(with_reader)
    return with_reader


force_option = click.option("--force", is_flag=True, help="Replace files that exist.")


def output_option(default: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    return click.option(
        "-o",
        "--output",
        type=click.Path(path_type=Path),
        default=default,
        help="A .graphml file, or a list of links with a .coord file beside it. .gz compresses.",
    )


def check_output(output: Path, force: bool) -> None:
    """Fail before the work, and not after it."""
    from overlay.model import map_files

    for file in map_files(output):
        if file.exists() and not force:
            raise click.ClickException(f"{file} exists; choose another --output, or use --force")
    if not output.parent.is_dir():
        raise click.ClickException(f"{output}: cannot be written: {output.parent} is not a folder")
