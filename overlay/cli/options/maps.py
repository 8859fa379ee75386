"""The options of every command that reads or makes a map."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from overlay.cli.options.kinds import Decorator, bundle
from overlay.cli.output.text import note

if TYPE_CHECKING:
    from overlay.model import Graph, Network

encoding_option = click.option(
    "--encoding", metavar="NAME", help="The files' encoding, if not UTF-8 or UTF-16: cp1252, say."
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

        return read_map(path, coordinates, notify=note, **asdict(self))

    def read_links(self, path: str | Path) -> "Graph":
        """As `read`, without the coordinates."""
        from overlay.model import read_graph

        return read_graph(path, encoding=self.encoding, notify=note, note_dropped=True)


map_options = bundle(
    "map_reader",
    MapReader,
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


force_option = click.option("--force", is_flag=True, help="Replace files that exist.")


def output_option(default: str) -> Decorator:
    return click.option(
        "-o",
        "--output",
        type=click.Path(path_type=Path),
        default=default,
        help="A .graphml file, or a list of links with a .coord file beside it. .gz compresses.",
    )


def check_output(output: Path, force: bool) -> None:
    """Refuse an output that cannot be written, before the work and not after it."""
    from overlay.model import map_files

    for file in map_files(output):
        if file.exists() and not force:
            raise click.ClickException(f"{file} exists; choose another --output, or use --force")
    if not output.parent.is_dir():
        raise click.ClickException(f"{output}: cannot be written: {output.parent} is not a folder")
