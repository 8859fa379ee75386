"""A swarm's folder under OVERLAY_HOME.

The state file is replaced atomically, so readers need no lock. Writers lock the folder itself.
"""

import os
import re
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import msgspec

from overlay.core.errors import InvalidInput, StorageError
from overlay.swarm.state import VERSION, NoSuchSwarm, State, SwarmError

LOCK_TIMEOUT_S = 120.0
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,39}")


class _Versioned(msgspec.Struct):
    version: int


def default_home() -> Path:
    if home := os.environ.get("OVERLAY_HOME"):
        return Path(home).expanduser()
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "overlay"


def folders(home: Path | None = None) -> list["StateFolder"]:
    """The folder of every swarm that is up, by name."""
    files = ((home or default_home()) / "swarms").glob("*/state.json")
    names = sorted(file.parent.name for file in files)
    return [StateFolder(name, home) for name in names if _NAME.fullmatch(name)]


def addresses_in_use(home: Path) -> Iterator[str]:
    """The address of every peer, dead or alive, of every swarm that is up."""
    for folder in folders(home):
        with suppress(NoSuchSwarm, StorageError):
            yield from (member.api for member in folder.load().members)


class HeldFolder:
    """Tells whether a folder is still the one that it was. Its processes end when it is not."""

    def __init__(self, path: Path | str) -> None:
        self._path = path
        # Held open so that a new folder of the same name cannot get the same inode.
        self._descriptor = os.open(path, os.O_RDONLY)

    @property
    def is_there(self) -> bool:
        try:
            return os.path.samestat(os.fstat(self._descriptor), os.stat(self._path))
        except OSError as error:
            return not isinstance(error, FileNotFoundError | NotADirectoryError)


class StateFolder:
    def __init__(self, name: str, home: Path | None = None) -> None:
        if not _NAME.fullmatch(name):
            raise InvalidInput(
                f"{name!r} cannot name a swarm: use up to 40 letters, digits, '_', '.' and '-', "
                "starting with a letter or digit"
            )
        self.name = name
        self.home = (home or default_home()).absolute()
        self.path = self.home / "swarms" / name
        self.logs = self.path / "logs"
        self._file = self.path / "state.json"

    def load(self) -> State:
        """Read the state. Raises `NoSuchSwarm`, or `StorageError` for an unreadable file."""
        try:
            data = self._file.read_bytes()
        except FileNotFoundError:
            raise self.missing() from None
        try:
            version = msgspec.json.decode(data, type=_Versioned).version
            if version != VERSION:
                raise StorageError(
                    f"{self._file} has format {version} and this release reads {VERSION}: "
                    "stop the swarm with the release that started it"
                )
            return msgspec.json.decode(data, type=State)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise StorageError(
                f"{self._file} is damaged ({error}): delete its folder, "
                "and the swarm's processes will end by themselves"
            ) from None

    def save(self, state: State) -> None:
        """Replace the state file. Call with the lock held."""
        draft = self._file.with_suffix(".new")
        with open(draft, "wb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(msgspec.json.encode(state))
        draft.replace(self._file)

    def remove(self) -> None:
        """Delete the folder. Call with the lock held."""
        shutil.rmtree(self.path)

    @contextmanager
    def locked(self, *, create: bool = False) -> Iterator[None]:
        """Keep every other command and thread from changing this swarm."""
        if sys.platform == "win32":
            raise SwarmError("swarms need Linux or macOS; on Windows, use WSL or docker compose")
        deadline = time.monotonic() + LOCK_TIMEOUT_S
        while (descriptor := self._try_lock(create)) is None:
            if time.monotonic() > deadline:
                raise SwarmError(f"another command is still changing swarm {self.name}")
            time.sleep(0.02)
        try:
            yield
        finally:
            os.close(descriptor)

    def _try_lock(self, create: bool) -> int | None:
        import fcntl

        if create:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
        try:
            descriptor = os.open(self.path, os.O_RDONLY)
        except FileNotFoundError:
            if create:
                return None
            raise self.missing() from None
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The holder before us may have removed the folder that we opened.
            if os.path.samestat(os.fstat(descriptor), self.path.stat()):
                return descriptor
        except (BlockingIOError, FileNotFoundError):
            pass
        os.close(descriptor)
        return None

    def missing(self) -> NoSuchSwarm:
        others = ", ".join(folder.name for folder in folders(self.home))
        remedy = f"choose with --name from {others}" if others else "start one: overlay swarm up 20"
        return NoSuchSwarm(f"no swarm named {self.name} is up; {remedy}")
