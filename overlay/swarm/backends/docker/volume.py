"""What a container finds in its volume when it first starts: its identity, and the user's code."""

import io
import tarfile
import tempfile
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

from overlay.disk.data_directory import DataDirectory
from overlay.security.identity import Identity
from overlay.swarm.app_files import files_of, modules_beside
from overlay.swarm.shipping import place_of

_USER = 10001
"""As in the Dockerfile."""


def volume_archive(identity: Identity, programs: Iterable[Path]) -> bytes:
    """A tar file of the volume's contents. `programs` are the user's own files."""

    def for_the_peer(entry: tarfile.TarInfo) -> tarfile.TarInfo:
        entry.uid = entry.gid = _USER
        entry.uname, entry.gname, entry.mode = "", "", 0o600
        return entry

    archive = io.BytesIO()
    with tarfile.open(mode="w", fileobj=archive, dereference=True) as tar:
        with tempfile.TemporaryDirectory() as name, closing(DataDirectory(name)) as directory:
            directory.identity(identity)
            tar.add(directory.path / "identity.json", "identity.json", filter=for_the_peer)
        places = {
            place_of(file, main): file
            for main in programs
            for file in (*files_of(main), *modules_beside(main))
        }
        for place, file in places.items():
            tar.add(file, place, filter=for_the_peer)
    return archive.getvalue()
