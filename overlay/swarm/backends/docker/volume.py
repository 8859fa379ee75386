"""What a container finds in its volume when it first starts: its identity, and the user's code."""

import io
import tarfile
import tempfile
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path

from overlay.app import import_root
from overlay.disk.data_directory import DataDirectory
from overlay.security.identity import Identity
from overlay.swarm.app_files import files_of, modules_beside

_USER = 10001
"""As in the Dockerfile."""


def place_in_volume(file: Path, main: Path, folder: str) -> str:
    """Where a file that belongs to `main` lies, relative to the volume."""
    return f"{folder}/{file.relative_to(import_root(main)).as_posix()}"


def volume_archive(identity: Identity, programs: Mapping[str, Path]) -> bytes:
    """A tar file of the volume's contents. `programs` has the user's files, by their folder."""

    def for_the_peer(entry: tarfile.TarInfo) -> tarfile.TarInfo:
        entry.uid = entry.gid = _USER
        entry.uname, entry.gname, entry.mode = "", "", 0o600
        return entry

    archive = io.BytesIO()
    with tarfile.open(mode="w", fileobj=archive, dereference=True) as tar:
        with tempfile.TemporaryDirectory() as name, closing(DataDirectory(name)) as directory:
            directory.identity(identity)
            tar.add(directory.path / "identity.json", "identity.json", filter=for_the_peer)
        for folder, main in programs.items():
            for file in {*files_of(main), *modules_beside(main)}:
                tar.add(file, place_in_volume(file, main, folder), filter=for_the_peer)
    return archive.getvalue()
