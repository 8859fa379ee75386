"""A peer's data directory: its identity, the contacts for its next start, and a lock.

A file that cannot be read is reported and left as it is.
"""

import logging
import os
import sys
from contextlib import closing, suppress
from io import FileIO
from pathlib import Path
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta, Struct

from overlay.core.addresses import parse_addresses
from overlay.core.errors import StorageError
from overlay.security.identity import Identity
from overlay.security.secret import check_network
from overlay.system.files import StrPath, is_exposed, read_text, reason, write_private
from overlay.system.forks import close_on_fork

log = logging.getLogger(__name__)

FORMAT_VERSION = 1


class _Versioned(Struct):
    version: Annotated[int, Meta(ge=1)]


class _IdentityFile(_Versioned):
    id: str
    """Redundant, and so a check on the seed."""
    seed: Annotated[str, Meta(pattern=r"^[0-9a-fA-F]{64}\Z")]


class _ContactsFile(_Versioned):
    network: str
    contacts: list[str]


F = TypeVar("F", bound=_Versioned)


class DataDirectory:
    """Holds the lock from construction to `close`. Every failure is a `StorageError`."""

    def __init__(self, path: StrPath) -> None:
        self.path = Path(path)
        try:
            self.path = self.path.expanduser()
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            descriptor = os.open(self.path / "lock", os.O_RDWR | os.O_CREAT, 0o600)
            self._lock = close_on_fork(FileIO(descriptor, "r+", closefd=False))
        except (OSError, ValueError, RuntimeError) as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else reason(error)
            raise StorageError(f"cannot use the data directory {self.path}: {cause}") from None
        try:
            _lock(descriptor)
        except OSError as error:
            self.close()
            taken = isinstance(error, BlockingIOError | PermissionError)
            cause = "it is in use by another peer" if taken else reason(error)
            raise StorageError(f"cannot lock the data directory {self.path}: {cause}") from None

    def close(self) -> None:
        if sys.platform != "win32":
            import fcntl

            # A child that was forked just now may still have its copy of the descriptor.
            with suppress(OSError):
                fcntl.flock(self._lock, fcntl.LOCK_UN)
        descriptor = self._lock.fileno()
        self._lock.close()
        os.close(descriptor)

    def identity(self, given: Identity | None) -> Identity:
        """The stored identity. If there is none, `given` or a new one is stored."""
        path = self.path / "identity.json"
        if (identity := _read_identity(path)) is None:
            identity = given or Identity.generate()
            _write(path, _IdentityFile(FORMAT_VERSION, identity.id, identity.export_seed().hex()))
            return identity
        if given is not None and given.id != identity.id:
            raise StorageError(f"{path} belongs to the peer {identity.id}, not to {given.id}")
        if is_exposed(path):
            raise StorageError(f"every user can read the private key in {path}; `chmod 600` it")
        return identity

    def contacts(self, network: str) -> list[str]:
        """The addresses last saved, if they are this network's."""
        path = self.path / "contacts.json"
        remedy = "remove it to join through the bootstrap peers alone"
        stored = _read(path, _ContactsFile, remedy)
        if stored is None:
            return []
        try:
            if check_network(stored.network) != network:
                log.warning("ignoring %s, which is from the network %r", path, stored.network)
                return []
            return parse_addresses(stored.contacts)
        except ValueError as error:
            raise StorageError(f"{path} is damaged ({error}); {remedy}") from None

    def save_contacts(self, network: str, contacts: list[str]) -> None:
        _write(self.path / "contacts.json", _ContactsFile(FORMAT_VERSION, network, contacts))


def identity_in(path: StrPath) -> Identity:
    """The identity of a data directory, even one in use. If there is none, a new one is stored."""
    if (identity := _read_identity(Path(path).expanduser() / "identity.json")) is not None:
        return identity
    with closing(DataDirectory(path)) as directory:
        return directory.identity(None)


def _read_identity(path: Path) -> Identity | None:
    remedy = "restore it, or remove it to start as a new peer"
    if (stored := _read(path, _IdentityFile, remedy)) is None:
        return None
    identity = Identity.from_seed(bytes.fromhex(stored.seed))
    if identity.id != stored.id.lower():
        raise StorageError(f"{path} is damaged (its key does not match its id); {remedy}")
    return identity


def _read(path: Path, shape: type[F], remedy: str) -> F | None:
    try:
        text = read_text(path)
        version = msgspec.json.decode(text, type=_Versioned).version
        if version > FORMAT_VERSION:
            raise StorageError(
                f"{path} is from a newer release (format {version}; this one reads "
                f"{FORMAT_VERSION}); upgrade, or use another data directory"
            )
        return msgspec.json.decode(text, type=shape)
    except OSError as error:
        if isinstance(error, FileNotFoundError) and not path.is_symlink():
            return None
        raise StorageError(f"cannot read {path}: {reason(error)}") from None
    except (ValueError, msgspec.DecodeError, RecursionError) as error:
        raise StorageError(f"{path} is damaged ({error}); {remedy}") from None


def _write(path: Path, contents: _Versioned) -> None:
    try:
        write_private(path, msgspec.json.format(msgspec.json.encode(contents)) + b"\n")
    except OSError as error:
        raise StorageError(f"cannot write {path}: {reason(error)}") from None


def _lock(descriptor: int) -> None:
    """Lock the file. The system lets go of this lock when the process ends, however it ends."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
