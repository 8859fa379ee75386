"""Helpers for tasks that serve a connection."""

import asyncio
from collections.abc import Awaitable


async def send_to(writer: asyncio.StreamWriter, data: bytes) -> None:
    """Write, and wait while the buffer is full. Raises `EOFError` or `OSError` at the end."""
    if writer.is_closing():
        raise EOFError
    writer.write(data)
    await writer.drain()


async def until_one_ends(*work: Awaitable[object]) -> None:
    """Run these until one returns or loses its connection, and then cancel the others."""
    tasks = [asyncio.ensure_future(each) for each in work]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        outcomes = await asyncio.gather(*tasks, return_exceptions=True)
    for outcome in outcomes:
        if isinstance(outcome, Exception) and not isinstance(outcome, EOFError | OSError):
            raise outcome
