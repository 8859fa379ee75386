"""Messages on a stream: MessagePack behind its length."""

import struct
from collections.abc import Awaitable, Callable
from typing import Any, Self

import msgspec
from msgspec import Raw, Struct

from overlay.api.event_format import failure_of
from overlay.core.errors import OverlayError, error_from_code
from overlay.core.records import Problem

LENGTH = struct.Struct(">I")


def framed(message: object) -> bytes:
    data = msgspec.msgpack.encode(message)
    return LENGTH.pack(len(data)) + data


async def receive(read_exactly: Callable[[int], Awaitable[bytes]], shape: Any) -> Any:
    """The next message. Raises `EOFError` if none comes."""
    (size,) = LENGTH.unpack(await read_exactly(LENGTH.size))
    return msgspec.msgpack.decode(await read_exactly(size), type=shape)


class Outcome(Struct, frozen=True):
    """A result, which stays encoded until it reaches the one who knows its type, or a failure."""

    value: Raw
    problem: Problem | None = None

    @classmethod
    def of(cls, result: object) -> Self:
        if isinstance(result, OverlayError):
            return cls(Raw(msgspec.msgpack.encode(None)), failure_of(result).error)
        return cls(Raw(msgspec.msgpack.encode(result)))

    def result(self, shape: Any) -> Any:
        if self.problem is not None:
            raise error_from_code(self.problem.code, self.problem.message)
        return msgspec.msgpack.decode(self.value, type=shape)


async def outcome_of(work: Awaitable[object]) -> Outcome:
    try:
        return Outcome.of(await work)
    except OverlayError as error:
        return Outcome.of(error)
