"""Chord against its paper, Kademlia against the `kademlia` package, and the mesh under failures."""

import argparse
import asyncio
import logging
import tempfile
from collections.abc import Iterator
from math import log2
from pathlib import Path
from random import Random
from statistics import fmean
from typing import Any

import networkx as nx

from benchmarks.targets import Targets
from overlay.experiment import Summary, read_scenario, run_experiment

PARTS = "chord", "kademlia", "mesh"
LOOKUPS = 'duration = "20s"\n[workload]\nlookups_per_s = 100\n'
CUT = 'duration = "60s"\n[workload]\nlookups_per_s = 50\n[[events]]\nat = "0s"\ncut = "5%"\n'
KADEMLIA_PEERS = 200


def run(text: str, folder: Path, **overrides: Any) -> Summary:
    (file := folder / "scenario.toml").write_text(text)
    return run_experiment(read_scenario(file, overrides)).summary


def chord(targets: Targets, folder: Path, sizes: list[int]) -> None:
    for size in sizes:
        targets.heading(f"Chord, {size} peers")
        summary, expected = run(LOOKUPS, folder, topology="chord", peers=size), log2(size) / 2
        targets.row("delivered", summary.success_ratio or 0, least=1)
        targets.row("mean hops", summary.mean_hops or 0, expected + 1, expected - 1)


async def package_rounds(k: int, alpha: int) -> float:
    """The mean rounds of a search for a random key, with all nodes on loopback."""
    from kademlia.crawling import NodeSpiderCrawl
    from kademlia.network import Server
    from kademlia.node import Node

    class CountingCrawl(NodeSpiderCrawl):
        rounds = 0

        async def find(self) -> Any:
            self.rounds += 1
            return await super().find()

    rng, servers, rounds = Random(0), list[Server](), []
    for _ in range(KADEMLIA_PEERS):
        await (server := Server(k, alpha, rng.randbytes(20))).listen(0, "127.0.0.1")
        known = rng.sample(servers, min(1, len(servers)))
        await server.bootstrap([each.transport.get_extra_info("sockname") for each in known])
        servers.append(server)
    for _ in range(1000):
        protocol, key = rng.choice(servers).protocol, Node(rng.randbytes(20))
        crawl = CountingCrawl(protocol, key, protocol.router.find_neighbors(key), k, alpha)
        await crawl.find()
        rounds.append(crawl.rounds)
    for server in servers:
        server.stop()
    return fmean(rounds)


def kademlia(targets: Targets, folder: Path) -> None:
    for k, alpha in ((20, 3), (8, 3), (8, 1)):
        targets.heading(f"Kademlia, {KADEMLIA_PEERS} peers, k = {k}, alpha = {alpha}")
        params = {"k": k, "alpha": alpha}
        summary = run(LOOKUPS, folder, topology="kademlia", peers=KADEMLIA_PEERS, params=params)
        ours, theirs = summary.mean_rounds or 0, asyncio.run(package_rounds(k, alpha))
        targets.row("delivered", summary.success_ratio or 0, least=1)
        targets.row("messages", summary.mean_messages or 0)
        label = f"rounds, over the package's ({ours:.2f} and {theirs:.2f})"
        targets.row(label, ours / theirs, 1.25, 0.75)


def generated_meshes(folder: Path) -> Iterator[Path]:
    graphs = {
        "radio": nx.random_geometric_graph(200, 0.11, seed=1),
        "grid": nx.convert_node_labels_to_integers(nx.grid_2d_graph(14, 14)),
    }
    for name, graph in graphs.items():
        largest = graph.subgraph(max(nx.connected_components(graph), key=len))
        nx.write_edgelist(largest, folder / f"{name}.edge", data=False)
        yield folder / f"{name}.edge"


def mesh(targets: Targets, folder: Path, maps: list[Path], seeds: int) -> None:
    for file in maps or generated_meshes(folder):
        targets.heading(f"the mesh on {file.name}, with links of 5 ms")
        keys = {"topology": "mesh", "map": str(file.absolute()), "links.delay": "5ms"}
        whole = [run(LOOKUPS, folder, seed=seed, **keys) for seed in range(seeds)]
        cut = [run(CUT, folder, seed=seed, **keys) for seed in range(seeds)]
        targets.row("delivered, the least", min(s.success_ratio or 0 for s in whole), least=1)
        targets.row("stretch, the most", max(s.mean_stretch or 0 for s in whole), 1.15)
        after = min(s.success_ratio or 0 for s in cut)
        targets.row("delivered after 5% of links fail, the least", after, least=0.99)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--sizes", nargs="+", type=int, default=[256, 1024, 4096])
    parser.add_argument("--maps", nargs="+", type=Path, default=[], help="by default, generated")
    parser.add_argument("--seeds", type=int, default=3, help="for each map")
    arguments, targets = parser.parse_args(), Targets()
    logging.disable()
    with tempfile.TemporaryDirectory() as name:
        if "chord" in arguments.parts:
            chord(targets, Path(name), arguments.sizes)
        if "kademlia" in arguments.parts:
            kademlia(targets, Path(name))
        if "mesh" in arguments.parts:
            mesh(targets, Path(name), arguments.maps, arguments.seeds)
    targets.exit()


if __name__ == "__main__":
    main()
