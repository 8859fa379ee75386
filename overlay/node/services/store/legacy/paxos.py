"""One round of Paxos over two keys of the store: the highest ballot, and the latest state."""

from collections.abc import Callable
from dataclasses import dataclass

from overlay.core.coordination import DECISIONS, Decisions, hash_of_name
from overlay.core.entries import RESERVED_PREFIX, EntryQuery, Stamp
from overlay.core.messages import encode
from overlay.core.versions import version_of
from overlay.node.services.store.legacy.caller import REGISTER_LIFETIME_S, LegacyCaller


@dataclass(frozen=True, slots=True)
class Ballot:
    token: bytes
    version: bytes
    state: Decisions
    """The latest that any earlier round may have decided."""


class Register:
    """The decisions about one key, for one request."""

    def __init__(self, keys: LegacyCaller, key: bytes, now: Callable[[], float], deadline: float):
        self._keys = keys
        self._now = now
        self._deadline = deadline
        name = hash_of_name(key)
        self._ballot_key = RESERVED_PREFIX + b"ballot/" + name
        self._state_key = RESERVED_PREFIX + b"winners/" + name

    async def read(self) -> Decisions:
        """The last decided state, or a later one that may yet be given up."""
        return (await self._read())[1]

    async def prepare(self, token: bytes) -> Ballot:
        """Take a ballot above all others. `token` must not have been used before."""
        above = 0
        while True:
            ballot = await self._keys.write(
                self._ballot_key, token, REGISTER_LIFETIME_S, True, self._deadline, above
            )
            accepted, state = await self._read()
            if accepted is None or version_of(accepted) < version_of(ballot):
                return Ballot(token, version_of(ballot), state)
            above = accepted.counter

    async def accept(self, ballot: Ballot, state: Decisions) -> bool:
        """Whether the state is decided. If not, a later round may still take it up."""
        keys, key = self._keys, self._state_key
        await keys.write_as(
            ballot.version, key, encode(state), REGISTER_LIFETIME_S, self._deadline, lasting=False
        )
        return await keys.get(self._ballot_key, True, self._left_s) == ballot.token

    @property
    def _left_s(self) -> float:
        return self._deadline - self._now()

    async def _read(self) -> tuple[Stamp | None, Decisions]:
        entry = await self._keys.read(EntryQuery(self._state_key), self._deadline)
        if entry is None:
            return None, Decisions()
        return entry.stamp, Decisions() if entry.stamp.dead else DECISIONS.decode(entry.value)
