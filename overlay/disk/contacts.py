"""Keeps the contacts file up to date while a peer runs."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress

from overlay.core.errors import StorageError
from overlay.disk.data_directory import DataDirectory
from overlay.system.tasks import start_task

log = logging.getLogger(__name__)

SAVE_EVERY_S = 5.0


class ContactSaver:
    """Saves at once, then whenever the contacts have changed, and a last time in `close`."""

    def __init__(
        self, data_dir: DataDirectory, network: str, contacts: Callable[[], list[str]]
    ) -> None:
        self._data_dir = data_dir
        self._network = network
        self._contacts = contacts
        self._saved: set[str] = set()
        self._failing = False
        self._closing = asyncio.Event()
        self._task = start_task(self._run())

    async def close(self) -> None:
        # Cancelling would leave a thread writing after the directory's lock has been released.
        self._closing.set()
        await self._task

    async def _run(self) -> None:
        while not self._closing.is_set():
            await self._save()
            with suppress(TimeoutError):
                async with asyncio.timeout(SAVE_EVERY_S):
                    await self._closing.wait()
        await self._save()

    async def _save(self) -> None:
        contacts = list(self._contacts())
        # A peer that is alone now has the most use for the peers that it knew before.
        if not contacts or set(contacts) == self._saved:
            return
        try:
            await asyncio.to_thread(self._data_dir.save_contacts, self._network, contacts)
        except StorageError as error:
            if not self._failing:
                log.warning("%s", error)
            self._failing = True
        else:
            self._saved, self._failing = set(contacts), False
