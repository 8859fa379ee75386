"""Signed values in the simulator, among members that try to write them too."""

import pytest
from msgspec.structs import replace

from overlay import InvalidInput, Refused, Tampered, TooLarge
from overlay.core.entries import ENTRY_QUERY, Entry, EntryQuery, Put, Stamp
from overlay.core.limits import MIB
from overlay.core.messages import encode
from overlay.core.ring import position_of_key
from overlay.core.signed_values import (
    ENVELOPE_BYTES,
    SIGNED_VALUE,
    SignedValue,
    signed_key,
    statement,
)
from overlay.core.views import Copy
from overlay.sim.keyring import SimKeyring
from tests.stories import outbound, outcomes, swarm


def test_a_value_is_written_read_replaced_and_deleted_whatever_the_clock_says():
    with swarm(10, persistent=True) as simulation:
        run, (reader,), writer = simulation.run, outbound(simulation, 1), simulation.live[0]

        def read():
            return run(reader.peer.get_signed(writer.id, "name"))

        assert read() is None
        for value in (b"one", b"", bytes(MIB - ENVELOPE_BYTES)):
            run(writer.peer.put_signed("name", value))
            assert read() == value
        writer = simulation.restart(writer, clock_error_s=-86_400)
        simulation.run_for(10)
        run(writer.peer.put_signed("name", b"later"))
        assert read() == b"later" and run(reader.peer.get_signed(reader.id, "name")) is None
        run(writer.peer.delete_signed("name"))
        assert read() is None
        calls = [writer.peer.put_signed("name", bytes(MIB)), reader.peer.get_signed("me", "name")]
        assert outcomes(simulation, calls) == [TooLarge, InvalidInput]


def forgeries(old, forger):
    """Each outranks the writer's latest value."""
    stamp, keyring = replace(old.stamp, counter=old.stamp.counter + 10**9), SimKeyring(forger.id)
    signature = keyring.sign(statement(old.key, stamp.counter, b"forged"))
    return {
        "garbage": Entry(old.key, stamp, b"forged"),
        "another key": Entry(
            old.key, stamp, encode(SignedValue(1, keyring.public_key, signature, b"forged"))
        ),
        "an old value": Entry(old.key, stamp, old.value),
        "a tombstone": Entry(old.key, Stamp(stamp.counter, stamp.writer, True, 0.1), b""),
    }


@pytest.fixture
def written():
    with swarm(8) as simulation:
        writer, forger = simulation.live[:2]
        key = signed_key(writer.id, b"name")
        simulation.run(writer.peer.put_signed("name", b"old"))
        old = simulation.run(forger.node._store.read(EntryQuery(key), simulation.now + 10))
        simulation.run(writer.peer.put_signed("name", b"new"))
        yield simulation, writer, forger, old


def test_replicas_take_nothing_that_the_writer_has_not_signed(written):
    simulation, writer, forger, old = written
    calls = [forger.peer.put(old.key, old.value), forger.peer.delete(old.key)]
    assert outcomes(simulation, calls) == [Refused, Refused]
    for entry in (old, *forgeries(old, forger).values()):
        for peer in simulation.live:
            ballot = peer.node.store.record.at(position_of_key(entry.key)).promised
            marked = replace(entry, stamp=replace(entry.stamp, epoch=b"\xff" * 20))
            copies = ("copy", entry), ("push", [entry]), ("store", Copy(ballot, [entry, marked]))
            for service, payload in copies:

                async def send(peer=peer, service=service, payload=payload):
                    await forger.node._router.call(peer.id, service, encode(payload), 5)

                outcomes(simulation, [send()])
    simulation.run_for(70)
    reads = [peer.peer.get_signed(writer.id, "name") for peer in simulation.live]
    assert set(outcomes(simulation, reads)) == {b"new"}


@pytest.mark.parametrize("lie", ["garbage", "another key", "an old value", "a tombstone"])
def test_a_reader_notices_what_a_lying_owner_gives_it(written, lie):
    simulation, writer, forger, old = written
    for peer in simulation.live:
        answer_reads(peer, forgeries(old, forger)[lie])
    assert outcomes(simulation, [forger.peer.get_signed(writer.id, "name")]) == [Tampered]


@pytest.mark.parametrize("withholds", [False, True])
def test_a_reader_notices_a_step_back(written, withholds):
    simulation, writer, reader, old = written
    assert simulation.run(reader.peer.get_signed(writer.id, "name")) == b"new"
    for peer in simulation.live:
        answer_reads(peer, None if withholds else old)
    reads = [peer.peer.get_signed(writer.id, "name") for peer in (reader, writer)]
    assert outcomes(simulation, reads) == [Tampered, Tampered]


def answer_reads(peer, entry):
    async def answer(request):
        return encode(entry)

    peer.node._router.serve("get-entry", answer)


def stored(simulation, writer, name=b"name"):
    query = EntryQuery(signed_key(writer.id, name))
    return simulation.run(writer.node._store.read(query, simulation.now + 10))


def offered(simulation, entry):
    """What the key's owner says to a put of this entry."""

    async def put():
        router, position = simulation.live[-1].node._router, position_of_key(entry.key)
        await router.call(position, "put", encode(Put(entry, True)), 5)

    return outcomes(simulation, [put()])[0]


def as_released(writer, counter, value):
    """The entry that release 0.2.0 would write."""
    key, keyring = signed_key(writer.id, b"name"), SimKeyring(writer.id)
    fields = 1, keyring.public_key, keyring.sign(statement(key, counter, value)), value
    return Entry(key, Stamp(counter, writer.id, False, None), encode(fields))


@pytest.mark.parametrize("lies", [1, 2])
@pytest.mark.parametrize("counter", [2**61 - 1, 2**62 - 2**16, 2**62 - 1])
def test_a_false_version_does_not_freeze_a_value(written, counter, lies):
    simulation, writer, reader, old = written
    told = []
    for peer in simulation.live:

        async def answer(request, honest=peer.node._router._responders["get-entry"]):
            if len(told) == lies:
                return await honest(request)
            told.append(ENTRY_QUERY.decode(request.payload))
            return encode(replace(old, stamp=replace(old.stamp, counter=counter)))

        peer.node._router.serve("get-entry", answer)
    call = writer.peer.put_signed("name", b"second")
    assert outcomes(simulation, [call]) == [None if lies == 1 else Tampered]
    assert len(told) == lies and stored(simulation, writer).stamp.counter < 2**61 - 1
    simulation.run(writer.peer.put_signed("name", b"third"))
    assert simulation.run(reader.peer.get_signed(writer.id, "name")) == b"third"


@pytest.mark.parametrize("counter", [1_790_000_000_000_000, 2**61 + 1], ids=["usual", "frozen"])
def test_a_value_of_the_last_release_is_read_and_replaced(counter):
    with swarm(3) as simulation:
        writer, reader, _ = simulation.live
        assert offered(simulation, as_released(writer, counter, b"released")) is None
        assert simulation.run(reader.peer.get_signed(writer.id, "name")) == b"released"
        simulation.run(writer.peer.delete_signed("name"))
        assert simulation.run(reader.peer.get_signed(writer.id, "name")) is None


@pytest.mark.parametrize("value", [b"staging", None], ids=["a value", "a delete"])
def test_what_was_signed_in_another_network_is_not_taken_even_if_stripped(written, value):
    simulation, writer, reader, _ = written
    with swarm(1, seed=1) as staging:
        twin = staging.start(peer_id=writer.id, clock_error_s=3600)
        for peer in staging.peers:
            peer.node._signed._keyring.network = "staging"
        staging.run_for(5)
        peer = twin.peer
        staging.run(peer.put_signed("name", value) if value else peer.delete_signed("name"))
        foreign = stored(staging, twin)
    stripped = encode(replace(SIGNED_VALUE.decode(foreign.value), network_signature=None))
    entries = foreign, replace(foreign, value=stripped)
    assert foreign.stamp.counter > stored(simulation, writer).stamp.counter
    assert [offered(simulation, entry) for entry in entries] == [Refused, Refused]
    assert simulation.run(reader.peer.get_signed(writer.id, "name")) == b"new"
    for entry in entries:
        for peer in simulation.live:
            answer_reads(peer, entry)
        assert outcomes(simulation, [reader.peer.get_signed(writer.id, "name")]) == [Tampered]
    # A replica of release 0.2.0 may have taken it, so the writer must be able to top it.
    simulation.run(writer.peer.put_signed("name", b"later"))
    key = foreign.key
    counters = {
        p.node.holdings.items[key].rank.counter
        for p in simulation.live
        if key in p.node.holdings.items
    }
    assert max(counters) > foreign.stamp.counter


def test_a_value_with_no_room_for_the_second_signature_draws_a_warning(caplog):
    with swarm(2) as simulation:
        writer, reader = simulation.live
        for spare_bytes, is_bound in ((173, True), (172, False), (173, True)):
            caplog.clear()
            simulation.run(writer.peer.put_signed("name", value := bytes(MIB - spare_bytes)))
            assert simulation.run(reader.peer.get_signed(writer.id, "name")) == value
            signed = SIGNED_VALUE.decode(stored(simulation, writer).value)
            assert bool(signed.network_signature) == is_bound != ("no room" in caplog.text)
        assert writer.peer.stats.signed_unbound == 1
