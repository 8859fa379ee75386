"""Topics and watches. Exits 1 on a miss.

tree:       1,000 simulated subscribers, before and while the owner and the hubs are killed
gossipsub:  deliveries a second and latency, beside py-libp2p on real sockets
listen:     the latency of a watch, beside OpenDHT's `listen`
idle:       the cost of 5,000 watches while nothing changes, beside the same peers without them
"""

import asyncio
import gc
import json
import sys
from contextlib import ExitStack, suppress
from statistics import median
from subprocess import PIPE, Popen, check_output

from benchmarks.coordination.idle import WATCHES
from benchmarks.targets import Targets, percentile, run_parts
from overlay import NotRunning
from overlay.sim import Simulation, converge

SUBSCRIBERS, PUBLISHERS, MESSAGES = 1000, 4, 50
GAP_S = 0.04
GOSSIPSUB_NODES = 200
"""At 400, gossipsub does not finish within six minutes."""
LISTEN_NODES, LISTEN_RUNS = 200, 9
IDLE_NODES = 200


def tree(targets: Targets, seed: int) -> None:
    gc.disable()
    with Simulation(seed) as simulation:
        simulation.grow(SUBSCRIBERS)
        converge(simulation, 60)
        heard = {peer: [] for peer in simulation.live}

        async def listen(peer) -> None:
            with suppress(NotRunning):
                async with peer.peer.subscribe("news") as messages:
                    async for message in messages:
                        heard[peer].append((message, simulation.now))

        async def publish(peers) -> None:
            async with asyncio.TaskGroup() as group:
                for _ in range(MESSAGES):
                    for peer in peers:
                        group.create_task(peer.peer.publish("news", b"%.3f" % simulation.now))
                    await asyncio.sleep(GAP_S)

        tasks = [simulation.loop.create_task(listen(peer)) for peer in heard]
        simulation.run_for(3)
        assert not any(task.done() for task in tasks)
        owner = next(p for p in heard if p.node.coordination.place_in_tree("news").is_root)
        victims = [owner, *simulation.hubs(SUBSCRIBERS // 50)]
        publishers = simulation.rng.sample([p for p in heard if p not in victims], PUBLISHERS)
        for title, killed in (("at rest", []), ("the owner and the best-linked 2% die", victims)):
            targets.heading(f"{SUBSCRIBERS:,} simulated subscribers, {title}")
            for peer, messages in heard.items():
                messages.clear()
                peer.node.stats.topic_sent = peer.node.stats.topic_received = 0
            simulation.loop.call_later(MESSAGES * GAP_S / 2, simulation.crash, killed)
            simulation.run(publish(publishers))
            simulation.run_for(5)
            _judge(targets, {peer: heard[peer] for peer in simulation.live}, publishers)


def _judge(targets: Targets, heard: dict, publishers: list) -> None:
    count, stats = PUBLISHERS * MESSAGES, [peer.node.stats for peer in heard]
    sequences = [
        [float(message.payload) for message, _ in messages if message.sender == publisher.id]
        for messages in heard.values()
        for publisher in publishers
    ]
    delays_s = [at - float(m.payload) for messages in heard.values() for m, at in messages]
    targets.row("messages lost", sum(MESSAGES - len(set(each)) for each in sequences), 0)
    targets.row("sequences out of order", sum(each != sorted(set(each)) for each in sequences), 0)
    targets.row(
        "copies received of a message, most", max(s.topic_received for s in stats) / count, 1.1
    )
    targets.row("copies sent of a message, most", max(s.topic_sent for s in stats) / count, 64)
    for share in (0.5, 1.0):
        targets.row(f"latency p{100 * share:.0f}, virtual ms", 1000 * percentile(delays_s, share))


def _command(module: str, name: str, size: int, seed: int) -> list[str]:
    return [sys.executable, "-m", f"benchmarks.coordination.{module}", name, str(size), str(seed)]


def _notices_in_turns(seed: int) -> list[dict]:
    """Both are set up first, so that they are timed within the same second."""
    with ExitStack() as stack:
        both = []
        for name in ("overlay", "OpenDHT"):
            command = _command("notices", name, LISTEN_NODES, seed)
            both.append(stack.enter_context(Popen(command, stdin=PIPE, stdout=PIPE, bufsize=0)))
            stack.callback(both[-1].kill)
        for process in both:
            process.stdout.readline()
        for process in reversed(both) if seed % 2 else both:
            process.stdin.write(b"\n")
            process.stdout.readline()
        return [json.loads(process.communicate(b"\n", timeout=60)[0]) for process in both]


def _compare(targets: Targets, what: str, key: str, both: list[dict], **bound: float) -> None:
    ours, theirs = (figures[key] for figures in both)
    targets.row(f"{what}: {ours:.5g} over {theirs:.5g}", ours / theirs, **bound)


def gossipsub(targets: Targets, seed: int) -> None:
    targets.heading(f"{GOSSIPSUB_NODES} nodes in one process: the overlay, then gossipsub")
    both = [
        json.loads(check_output(_command("deliveries", name, GOSSIPSUB_NODES, seed), timeout=900))
        for name in ("overlay", "gossipsub")
    ]
    _compare(targets, "deliveries/s", "rate", both, least=5)
    _compare(targets, "delivered, %", "delivered", both, least=1)
    for rank in ("p50", "p99"):
        _compare(targets, f"{rank}, ms", rank, both)


def listen(targets: Targets, seed: int) -> None:
    """One run's ratio swings widely with the machine, so the median of several is judged."""
    targets.heading(f"{LISTEN_NODES} nodes in one process: the overlay over OpenDHT")
    runs = []
    for run_seed in range(seed, seed + LISTEN_RUNS):
        runs.append(both := _notices_in_turns(run_seed))
        for rank in ("p50", "p99"):
            _compare(targets, f"{rank}, ms", rank, both)
    targets.heading(f"the medians of {LISTEN_RUNS} runs, and of their ratios")
    for rank in ("p50", "p99"):
        pairs = [(ours[rank], theirs[rank]) for ours, theirs in runs]
        ours_ms, theirs_ms = map(median, zip(*pairs, strict=True))
        ratio = median(ours / theirs for ours, theirs in pairs)
        targets.row(f"{rank}, ms: {ours_ms:.3g} over {theirs_ms:.3g}", ratio, 1)
    targets.row("our compare-and-set: p50, ms", median(ours["compare-and-set"] for ours, _ in runs))


def idle(targets: Targets, seed: int) -> None:
    targets.heading(f"{IDLE_NODES} peers in one process: with {WATCHES:,} idle watches over none")
    both = json.loads(check_output(_command("idle", "overlay", IDLE_NODES, seed), timeout=600))
    _compare(targets, "% of a core", "cpu", both, most=5)
    _compare(targets, "longest stall, ms", "stall", both)


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (tree, gossipsub, listen, idle)})
