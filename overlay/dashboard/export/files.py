"""A surveyed network as a file: a picture, or a map."""

from collections.abc import Callable
from pathlib import Path

from overlay.core.errors import InvalidInput
from overlay.dashboard.export.picture import Picture
from overlay.dashboard.export.svg import svg_of
from overlay.dashboard.schemas import Disc
from overlay.model import Network
from overlay.system.extras import require
from overlay.system.files import reason


def network_of(disc: Disc) -> Network:
    """The disc as a map. Nodes are named by id, or as on the map that the swarm started from."""
    r, theta = [peer.r for peer in disc.peers], [peer.theta for peer in disc.peers]
    return Network(r, theta, disc.links, [peer.name or peer.id for peer in disc.peers])


def encoder_for(path: Path) -> Callable[[Picture], bytes]:
    """Choose an encoder by the file's extension. Raises `OverlayError` if there is none for it."""
    match path.suffix.lower():
        case ".svg":
            return svg_of
        case ".png":
            require("matplotlib", "PNG, unlike SVG,")
            from overlay.dashboard.export.png import png_of

            return png_of
    raise InvalidInput(f"{path}: a picture's name must end in .svg or .png")


def save(picture: Picture, path: Path) -> None:
    data = encoder_for(path)(picture)
    try:
        path.write_bytes(data)
    except OSError as error:
        raise InvalidInput(f"{path}: cannot be written: {reason(error)}") from None
