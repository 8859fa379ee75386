"""Copies of a user's programs for a container, a pod or a worker that shares no folder with us."""

from collections.abc import Callable, Iterable, Mapping
from hashlib import sha256
from pathlib import Path

from overlay.app import import_root
from overlay.core.errors import InvalidInput
from overlay.swarm.app_files import files_of
from overlay.system.files import reason


def place_of(file: Path, program: Path) -> str:
    """Where the copy of a file that belongs to `program` lies, below the folder of all copies."""
    root = import_root(program)
    return f"code-{sha256(bytes(root)).hexdigest()[:8]}/{file.relative_to(root).as_posix()}"


def places_of(choices: Iterable[str | None]) -> dict[str, str]:
    """The place of each app, strategy or topology that is a user's file, and no built-in name."""
    files = (choice for choice in choices if choice and Path(choice).is_absolute())
    return {file: place_of(Path(file), Path(file)) for file in files}


def mover(places: Mapping[str, str], folder: str) -> Callable[[str], str]:
    """What turns a choice into the path of its copy below `folder`. A built-in name stays."""
    return lambda choice: f"{folder}/{places[choice]}" if choice in places else choice


def pack(programs: Iterable[str]) -> dict[str, bytes]:
    """All files that these programs need, by their places."""
    packed: dict[str, bytes] = {}
    for program in map(Path, programs):
        try:
            files = files_of(program) or [program]
            packed |= {place_of(file, program): file.read_bytes() for file in files}
        except OSError as error:
            raise InvalidInput(f"cannot read {error.filename}: {reason(error)}") from None
    return packed


def unpack(files: Mapping[str, bytes], folder: Path) -> None:
    for place, data in files.items():
        (folder / place).parent.mkdir(parents=True, exist_ok=True)
        (folder / place).write_bytes(data)
