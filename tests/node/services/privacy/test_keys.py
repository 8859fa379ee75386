"""The renewal of a private connection's keys, with its thresholds lowered."""

import asyncio

import pytest

from overlay import ConnectionLost
from overlay.node.services.privacy import keys
from overlay.security.end_to_end import TlsSession
from overlay.sim.keyring import SimKeyring
from tests.stories import outbound, outcomes, swarm

LIMIT = 400


@pytest.fixture
def records(monkeypatch):
    """Every TLS session that is made gives the list of its records' sizes as they are sent."""
    monkeypatch.setattr(keys, "RENEW_AT_RECORDS", LIMIT // 4)
    monkeypatch.setattr(keys, "MAX_RECORDS", LIMIT)
    sessions, make = [], TlsSession.__init__

    def observed(session, *arguments):
        make(session, *arguments)
        sessions.append(sizes := [])
        drain = session.drain

        def count():
            data, at = drain(), 0
            while at < len(data):
                sizes.append(int.from_bytes(data[at + 3 : at + 5]))
                at += 5 + sizes[-1]
            return data

        session.drain = count

    monkeypatch.setattr(TlsSession, "__init__", observed)
    return sessions


async def trickle(writer, parts):
    for part in parts:
        writer.write(part)
        await writer.drain()
        await asyncio.sleep(0.02)
    writer.write_eof()


def test_the_limits_leave_room_below_that_of_tls():
    assert keys.RENEW_AT_RECORDS < keys.MAX_RECORDS < 0.75 * 2**24.5


@pytest.mark.parametrize("who_writes", ["opener", "acceptor", "both"])
def test_a_stream_goes_on_under_new_keys(records, who_writes):
    with swarm(4) as simulation:
        (one, other), rng, ends = outbound(simulation, 2), simulation.rng, []
        other.peer.handle_connection("s", lambda *streams: asyncio.sleep(0, ends.append(streams)))
        ends.insert(0, simulation.run(one.peer.open_connection(other.id, "s")))
        parts = [rng.randbytes(rng.choice([1, 99, 40_000])) for _ in range(LIMIT)]
        sent = [parts * (who_writes != name) for name in ("acceptor", "opener")]
        calls = [trickle(writer, each) for (_, writer), each in zip(ends, sent, strict=True)]
        received = outcomes(simulation, [*calls, ends[1][0].read(), ends[0][0].read()])[2:]
        assert received == [b"".join(each) for each in sent]
        assert sum(map(len, records)) > LIMIT > max(map(len, records))
        assert simulation.network.messages["open-channel"] <= 3  # the hops of one
        for _, writer in ends:
            writer.close()


def as_released(peer):
    """Like release 0.2.0, it names no terms, and so is never asked to renew."""
    keyring = peer.node.privacy._pool._keyring
    keyring.cipher = lambda *arguments: SimKeyring.cipher(keyring, *arguments[:3])


@pytest.mark.parametrize("renews", [True, False])
def test_requests_go_on_under_new_keys_or_over_a_new_connection(records, renews):
    async def ask():
        for number in range(2 * LIMIT):
            await one.peer.request(other.id, "note", b"%d" % number, private=True)

    with swarm(2, latency_s=(0.01, 0.01)) as simulation:
        (one, other), runs = simulation.live, []
        other.peer.handle("note", lambda message: runs.append(int(message.payload)))
        if not renews:
            as_released(other)
        simulation.run(ask())
        assert runs == list(range(2 * LIMIT))
        assert max(map(len, records)) < (LIMIT / 2 if renews else 1.25 * LIMIT)
        assert (simulation.network.messages["open-channel"] == 1) == renews


def test_a_stream_whose_keys_cannot_be_renewed_ends_with_an_error_and_a_warning(records, caplog):
    with swarm(2) as simulation:
        one, other = simulation.live
        as_released(one)
        other.peer.handle_connection("s", lambda _, writer: trickle(writer, [b"x"] * 2 * LIMIT))
        reader, _ = simulation.run(one.peer.open_connection(other.id, "s"))
        assert outcomes(simulation, [reader.read()]) == [ConnectionLost]
        assert "its keys have reached their limit" in caplog.text
