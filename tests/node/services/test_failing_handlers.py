"""Whatever goes wrong in a handler reaches its caller, and the log of its own peer."""

import asyncio
import logging
from contextlib import closing

import pytest

from overlay import ConnectionLost, HandlerError
from overlay.core.errors import describe
from tests.stories import outcomes, swarm


class Unprintable(Exception):
    def __str__(self):
        raise RuntimeError


def raising(error):
    async def handler(*_):
        raise error

    return handler


async def awaits_a_cancelled_job(*_):
    job = asyncio.create_task(asyncio.sleep(60))
    job.cancel()
    await job


async def is_cancelled(*_):
    asyncio.current_task().cancel()
    await asyncio.sleep(60)


FAILURES = {
    KeyError: raising(KeyError("user")),
    ZeroDivisionError: lambda *_: 1 / 0,
    ConnectionResetError: raising(ConnectionResetError("its database has gone")),
    ConnectionLost: raising(ConnectionLost("another stream has broken")),
    Unprintable: raising(Unprintable()),
    BaseExceptionGroup: raising(BaseExceptionGroup("jobs", [asyncio.CancelledError()])),
    asyncio.CancelledError: awaits_a_cancelled_job,
}


async def use(kind, caller, callee):
    if kind != "stream":
        return await caller.request(callee.id, "job", private=kind == "private")
    reader, writer = await caller.open_connection(callee.id, "job")
    with closing(writer):
        return await reader.read()


def errors(caplog):
    return [record for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.parametrize("kind", ["plain", "private", "stream"])
def test_it_leaves_a_traceback(caplog, kind):
    with swarm(2) as simulation:
        caller, callee = (each.peer for each in simulation.live)
        for error, handler in (*FAILURES.items(), (asyncio.CancelledError, is_cancelled)):
            caplog.clear()
            callee.handle("job", handler)
            callee.handle_connection("job", handler)
            told = ConnectionLost if kind == "stream" else HandlerError
            with pytest.raises(told, match=f"'job' raised {error.__name__}"):
                simulation.run(use(kind, caller, callee), 5)
            (record,) = errors(caplog)
            assert record.exc_info[0] is error and "'job'" in record.getMessage()


def test_the_text_of_an_error_can_always_be_sent():
    assert describe(OSError("no file \udc80")) == "OSError: no file ?"


def test_a_reply_that_cannot_be_sent_is_logged(caplog):
    with swarm(2) as simulation:
        caller, callee = (each.peer for each in simulation.live)
        callee.handle("job", lambda _: "text")
        assert outcomes(simulation, [use("plain", caller, callee)]) == [HandlerError]
        assert [r.getMessage() for r in errors(caplog)] == [
            "the handler 'job' returned str, not bytes"
        ]


def test_neither_the_loss_of_its_own_stream_nor_the_peers_end_counts_as_its_failure(caplog):
    with swarm(2) as simulation:
        caller, callee = (each.peer for each in simulation.live)
        callee.handle_connection("read", lambda reader, _: reader.read())
        callee.handle_connection("wait", lambda *_: asyncio.sleep(60))
        callee.handle("wait", lambda _: asyncio.sleep(60))
        opened = [
            simulation.run(caller.open_connection(callee.id, name)) for name in ("read", "wait")
        ]
        opened[0][1].transport.abort()
        outcomes(simulation, [caller.request(callee.id, "wait", timeout=1)])
        simulation.run(callee.close())
        assert [record for record in errors(caplog) if record.exc_info] == []
