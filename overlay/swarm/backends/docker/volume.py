"""What a container finds in its volume when it first starts: its identity, and any app."""

import io
import tarfile
import tempfile
from contextlib import closing
from pathlib import Path

from overlay.app import import_root
from overlay.disk.data_directory import DataDirectory
from overlay.security.identity import Identity
from overlay.swarm.app_files import files_of, modules_beside

_USER = 10001
"""As in the Dockerfile."""


def place_in_volume(file: Path, app: Path) -> str:
    """Where one of an app's files lies, relative to the volume."""
    return f"app/{file.relative_to(import_root(app)).as_posix()}"


def volume_archive(identity: Identity, app: Path | None) -> bytes:
    """A tar file of the volume's contents."""

    def for_the_peer(entry: tarfile.TarInfo) -> tarfile.TarInfo:
        entry.uid = entry.gid = _USER
        entry.uname, entry.gname, entry.mode = "", "", 0o600
        return entry

    archive = io.BytesIO()
    with tarfile.open(mode="w", fileobj=archive, dereference=True) as tar:
        with tempfile.TemporaryDirectory() as name, closing(DataDirectory(name)) as directory:
            directory.identity(identity)
            tar.add(directory.path / "identity.json", "identity.json", filter=for_the_peer)
        if app is not None:
            for file in {*files_of(app), *modules_beside(app)}:
                tar.add(file, place_in_volume(file, app), filter=for_the_peer)
    return archive.getvalue()
