"""What the library's reference promises about failures, where no other test holds it."""

import asyncio
import inspect
import re
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager

import pytest

import overlay
from overlay import ApiClient, Limits, MapTopology, OverlayError, Peer
from overlay.core.errors import error_from_code
from overlay.core.messages import Call, Forward, WalkPacket, encode
from overlay.peer_interface import PeerInterface
from overlay.sim import Simulation
from tests.isolation import PROJECT
from tests.sockets import closed_port
from tests.stories import Member, outbound, outcomes, swarm, together

PAGE = (PROJECT / "docs/reference/library.md").read_text()
CALLS = [
    name for name, _ in inspect.getmembers(PeerInterface, inspect.isfunction) if name[0] != "_"
]
NAMES = "key", "name", "topic", "prefix"
ARGUMENTS = {
    **dict.fromkeys(NAMES, "echo"),
    **dict.fromkeys(("value", "payload"), b""),
    **dict.fromkeys(("peer", "peer_id", "writer"), "ab" * 16),
    "version": None,
    "change": lambda _: b"",
}


async def make(peer, call, **changes):
    """Make any call with arguments that are in order, apart from those changes that it takes."""
    method = getattr(peer, call)
    taken = inspect.signature(method).parameters
    result = method(**{n: value for n, value in (ARGUMENTS | changes).items() if n in taken})
    if isinstance(result, AsyncIterator):
        return await anext(result, None)
    if not isinstance(result, AbstractAsyncContextManager):
        return await result
    async with result:
        return None


def test_the_table_of_errors_is_whole_and_each_keeps_its_class_across_the_network():
    table = PAGE.partition("## Errors")[2].partition("## Limits")[0]
    exported = {name: getattr(overlay, name) for name in overlay.__all__}
    errors = {n: v for n, v in exported.items() if inspect.isclass(v) and issubclass(v, Exception)}
    assert errors.keys() <= set(re.findall(r"`(\w+)`", table))
    for error in errors.values():
        assert issubclass(error, OverlayError) and type(error_from_code(error.code, "")) is error
    for name, base in {
        "InvalidInput": ValueError,
        "TooLarge": overlay.InvalidInput,
        "AppError": overlay.InvalidInput,
        "NoSuchHandler": overlay.RemoteError,
        "HandlerError": overlay.RemoteError,
        "Timeout": TimeoutError,
        "ConnectionLost": ConnectionResetError,
    }.items():
        assert issubclass(errors[name], base)


@pytest.mark.parametrize("name", sorted(inspect.signature(Peer).parameters.keys() - {"open"}))
def test_an_option_of_the_wrong_type_is_invalid_input(name):
    with pytest.raises(overlay.InvalidInput):
        Peer(**{name: object()})


@pytest.mark.parametrize("name", ["a\0b", "~no such user/data"])
async def test_a_data_directory_that_cannot_exist_is_a_storage_error(name):
    with pytest.raises(overlay.StorageError, match="cannot use the data directory"):
        await Peer(data_dir=name).start()


def test_the_client_refuses_bad_arguments_before_it_connects():
    address = closed_port()
    for use in (
        lambda: ApiClient(address, token=b"abc"),
        lambda: ApiClient(address, ca=True),
        lambda: ApiClient(address).find_peer("ab" * 16, (1.0,)),
        lambda: ApiClient(address).set_conditions(object()),
    ):
        with pytest.raises(overlay.InvalidInput):
            use()


async def test_every_call_is_refused_before_the_start_and_after_the_close():
    async def errors():
        made = await asyncio.gather(*(make(peer, call) for call in CALLS), return_exceptions=True)
        return set(map(type, made))

    peer = Peer()
    assert await errors() == {overlay.NotRunning}
    await peer.start()
    closed = asyncio.create_task(peer.wait_closed())
    await peer.close()
    assert await errors() == {overlay.NotRunning} and await closed is None


@pytest.mark.parametrize(
    ("bad", "error"), [(object(), overlay.InvalidInput), ("k" * 1025, overlay.TooLarge)]
)
def test_every_call_refuses_a_bad_name_or_timeout_before_anything_is_sent(bad, error):
    names = dict.fromkeys(NAMES, bad)
    with swarm(2) as simulation:
        peer = simulation.live[0].peer
        before = peer.stats.originated
        named = [make(peer, call, **names) for call in CALLS if call not in ("find_peer", "forget")]
        assert set(outcomes(simulation, named)) == {error}
        timed = [make(peer, call, timeout=bad) for call in CALLS]
        assert set(outcomes(simulation, timed)) == {overlay.InvalidInput}
        assert peer.stats.originated == before


def test_every_call_of_a_peer_that_is_cut_off_ends_at_its_timeout():
    with swarm(2) as simulation:
        (client,) = outbound(simulation, 1)
        simulation.crash(simulation.live)
        simulation.run_for(1)
        began = simulation.now
        ended = outcomes(simulation, [make(client.peer, call, timeout=2) for call in CALLS])
        assert dict(zip(CALLS, ended, strict=True)) == dict.fromkeys(CALLS, overlay.Timeout)
        assert simulation.now - began == pytest.approx(2, abs=0.1)


def test_every_key_operation_is_unsupported_on_a_map():
    with Simulation() as simulation:
        peer = simulation.start(topology=MapTopology(r=1, theta=0)).peer
        simulation.run_for(1)
        assert set(outcomes(simulation, [make(peer, c) for c in CALLS])) == {overlay.Unsupported}


def test_a_delete_without_a_version_is_unconditional_unlike_compare_and_set():
    with swarm(3) as simulation:
        peer = simulation.live[0].peer
        simulation.run(peer.put("key", b"value"))
        assert outcomes(simulation, [peer.compare_and_set("key", b"", None)]) == [overlay.Conflict]
        assert simulation.run(peer.get("key")) == b"value"
        simulation.run(peer.delete("key", if_version=None))
        assert simulation.run(peer.get("key")) is None


def test_a_handler_outlasts_its_caller_and_has_one_second_when_its_peer_closes():
    ended = {}

    async def work(message):
        try:
            await asyncio.sleep(int(message.payload))
            ended[message.payload] = "returned"
        except asyncio.CancelledError:
            ended[message.payload] = round(simulation.now - closed_at, 1)
            raise

    with swarm(2) as simulation:
        caller, server = (each.peer for each in simulation.live)
        server.handle("work", work)
        calls = [caller.request(server.id, "work", each, timeout=1) for each in (b"5", b"60")]
        assert outcomes(simulation, calls) == [overlay.Timeout] * 2
        simulation.run_for(10)
        closed_at = simulation.now
        simulation.run(server.close())
        assert ended == {b"5": "returned", b"60": round(simulation.now - closed_at, 1)}
        assert 1.0 <= ended[b"60"] <= 1.1, "the second, and the hand-over of an empty store"


def test_a_small_limit_fails_only_what_is_over_it_and_its_peer_relays_a_mebibyte():
    with swarm(1, limits=Limits(max_payload_bytes=1000, max_key_bytes=10)) as simulation:
        (relay,) = simulation.live
        one, other = (simulation.start(outbound_only=True, limits=Limits()).peer for _ in "ab")
        relay.peer.handle("large", lambda _: bytes(1001))
        simulation.run_for(3)
        assert outcomes(
            simulation,
            [
                one.request(relay.id, "echo", bytes(1001)),
                one.put("key", bytes(1001)),
                one.put("k" * 11, b""),
                one.request(relay.id, "large"),
                one.request(relay.id, "echo", b"small"),
                one.request(other.id, "echo", bytes(1 << 20)),
            ],
        ) == [*[overlay.TooLarge] * 3, overlay.HandlerError, b"small", bytes(1 << 20)]


def test_unread_messages_are_bounded_in_bytes():
    with swarm(1, limits=Limits(max_unread_bytes=25_000)) as simulation:
        peer = simulation.live[0].peer
        member = Member(simulation, peer.subscribe("topic"), reads=False)
        together(simulation, [peer.publish("topic", bytes(10_000)) for _ in range(5)])
        unread = together(simulation, [anext(member.source) for _ in range(2)])
        assert [message.missed for message in unread] == [3, 0]


@pytest.mark.parametrize("limit", [{"max_remembered_calls": 2}, {"max_remembered_bytes": 10}])
def test_a_request_whose_reply_was_forgotten_for_room_is_refused_and_not_run_again(limit):
    async def deliver(serial):
        request = Forward(0, "ab" * 16, serial, 1000, 0, "id", node.id, 0, 0, "ring", "call", body)
        return await node._router.pass_on(request)

    runs, body = [], encode(Call("count", b""))
    with swarm(1, limits=Limits(**limit)) as simulation:
        node = simulation.live[0].node
        node.handle("count", lambda _: runs.append(1) or b"run %d" % len(runs))
        ended = [outcomes(simulation, [deliver(serial)])[0] for serial in (1, 2, 3, 2, 1)]
        assert ended == [b"run 1", b"run 2", b"run 3", b"run 2", overlay.Overloaded]


def test_walks_beyond_the_limit_are_told_to_come_back():
    with swarm(3, limits=Limits(max_walks=2)) as simulation:
        entry, far, _ = simulation.live
        walks = [entry.node.host.walk_received(far.id, WalkPacket(explore=False)) for _ in range(3)]
        assert [report.state for report in together(simulation, walks)] == ["done", "done", "busy"]
