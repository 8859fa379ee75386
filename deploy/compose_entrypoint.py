"""Runs `overlay` in a container of docker-compose.yml, on a data directory of its own.

    compose_entrypoint.py SHARED seed|replica peer [OPTION...]    run a peer
    compose_entrypoint.py SHARED seed|replica adopt FOLDER        copy a data directory into SHARED
    compose_entrypoint.py SHARED seed|replica ...                 any other command of `overlay`

Compose has no volume for each replica. So all share one, in which each peer locks a directory that
no running peer has. A seed that starts first copies in the values of all the others, because fewer
replicas than before may follow it.
"""

import asyncio
import fcntl
import hashlib
import os
import shutil
import socket
import sys
import threading
import time
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import TextIO

from merge_values import merge_values

from overlay.cli.main import main as overlay
from overlay.core.errors import StorageError

HEARTBEAT_S = 300
STALE_S = 6 * 86_400
"""A little less than the time for which a delete is remembered."""


def main(shared: Path, role: str, arguments: list[str]) -> None:
    holder = "seed" if role == "seed" else socket.gethostname()
    if arguments[:1] == ["adopt"]:
        if len(arguments) != 2 or not Path(arguments[1], "identity.json").exists():
            sys.exit("overlay: adopt takes one data directory, which has an identity.json")
        with lock(shared / "lock"):
            adopt(Path(arguments[1]), shared, "")
    elif arguments[:1] == ["peer"]:
        with lock(shared / "lock"):
            # Compose 1 keeps the anonymous volume of a container that it replaces.
            if (inherited := Path(os.environ["OVERLAY_DATA_DIR"], "identity.json")).exists():
                adopt(inherited.parent, shared, holder)
            directory = prepare_directory(shared, holder)
            claim = lock(directory / "holder")
            with suppress(OSError):  # on a full disk, the peer still has to start
                (directory / "holder").write_text(holder)
        with claim:
            threading.Thread(target=record_use, args=[directory], daemon=True).start()
            os.environ["OVERLAY_DATA_DIR"] = str(directory)
            overlay(arguments)
    else:
        overlay(arguments)


def prepare_directory(shared: Path, holder: str) -> Path:
    """The holder's last directory if that is free, or else another free one, or else a new one."""
    directories = sorted(file.parent for file in shared.glob("peer-*/holder"))
    free = [directory for directory in directories if not is_claimed(directory)]
    set_aside_stale_values(free, directories)
    holders = {directory: (directory / "holder").read_text() for directory in free}
    own = [directory for directory in free if holders[directory] == holder]
    spare = [directory for directory in free if holders[directory] != "seed"]
    new = (shared / f"peer-{n}" for n in count(1) if shared / f"peer-{n}" not in directories)
    chosen = (own or spare or [next(new)])[0]
    chosen.mkdir(0o700, exist_ok=True)
    if holder == "seed" and free == directories:
        others = [directory / "values.sqlite" for directory in free if directory != chosen]
        with suppress(StorageError):  # the peer reports its own file
            asyncio.run(merge_values(chosen / "values.sqlite", filter(Path.exists, others)))
    return chosen


def adopt(source: Path, shared: Path, holder: str) -> None:
    """Copy a data directory that no peer is using, unless that was done before."""
    name = hashlib.sha256((source / "identity.json").read_bytes()).hexdigest()[:12]
    if not (target := shared / f"peer-adopted-{name}").exists():
        unfinished = shared / "adopting"
        shutil.rmtree(unfinished, ignore_errors=True)
        shutil.copytree(source, unfinished)
        (unfinished / "holder").write_text(holder)
        os.sync()
        unfinished.rename(target)
        print(f"copied {source} to {target}", file=sys.stderr)


def record_use(directory: Path) -> None:
    """The first record waits too, so that peers which start together see no gap between them."""
    while True:
        time.sleep(HEARTBEAT_S)
        with suppress(OSError):
            (directory / "heartbeat").touch()


def set_aside_stale_values(free: list[Path], directories: list[Path]) -> None:
    """Values that the network went on without, long ago, could bring back deleted keys."""
    heartbeats = filter(Path.exists, (directory / "heartbeat" for directory in directories))
    newest = max((heartbeat.stat().st_mtime for heartbeat in heartbeats), default=0.0)
    for directory in free:
        records = filter(Path.exists, (directory / "holder", directory / "heartbeat"))
        last_used = max(record.stat().st_mtime for record in records)
        is_stale = last_used < min(time.time() - STALE_S, newest - 3 * HEARTBEAT_S)
        if is_stale and (files := sorted(directory.glob("values.sqlite*"))):
            aside = directory / f"stale-{last_used:.0f}"
            aside.mkdir(exist_ok=True)
            for file in files:
                file.rename(aside / file.name)
            print(f"moved values unused for over six days to {aside}", file=sys.stderr)


def lock(path: Path) -> TextIO:
    """Wait for a lock that lasts until the file is closed or the process ends."""
    file = path.open("a")
    fcntl.flock(file, fcntl.LOCK_EX)
    return file


def is_claimed(directory: Path) -> bool:
    with (directory / "holder").open() as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


if __name__ == "__main__":
    try:
        main(Path(sys.argv[1]), sys.argv[2], sys.argv[3:])
    except OSError as error:
        sys.exit(f"overlay: cannot prepare a data directory in {sys.argv[1]}: {error}")
