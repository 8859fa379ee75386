"""The CPU that 1,000 simulated peers take to join and to rest, and their routes. It prints JSON.

python -m benchmarks.speed.simulator SEED

It uses released names only, so that it measures whichever `overlay` is on the path.
"""

import json
import resource
import sys
import time
from collections import deque
from statistics import fmean

from overlay.sim import Simulation, converge, measure_lookups
from overlay.sim.scenarios import rare_collections

PEERS = 1000
CALM_S, REST_S = 30, 120
LOOKUPS, SOURCES, TARGETS_EACH = 5000, 40, 25


def mean_stretch(simulation: Simulation) -> float:
    """The hops of routes between peers, over the fewest that their links allow."""
    nodes, stretches = {peer.id: peer.node for peer in simulation.live}, []
    for source in simulation.rng.sample(list(nodes), SOURCES):
        fewest, queue = {source: 0}, deque([source])
        while queue:
            for other in nodes[nearer := queue.popleft()].neighbors:
                if other.id not in fewest:
                    fewest[other.id] = fewest[nearer] + 1
                    queue.append(other.id)
        for target in simulation.rng.sample(list(fewest)[1:], TARGETS_EACH):
            route = simulation.run(nodes[source].find_peer(nodes[target].record, 10))
            stretches.append((len(route.path) - 1) / fewest[target])
    return fmean(stretches)


def main(seed: str) -> None:
    with rare_collections(), Simulation(int(seed)) as simulation:
        began = time.process_time()
        simulation.grow(PEERS)
        if faults := converge(simulation, 60):
            sys.exit(f"the swarm did not come to rest: {faults[0]}")
        joining_s = time.process_time() - began
        simulation.run_for(CALM_S)
        began = time.process_time()
        simulation.run_for(REST_S)
        resting_s = time.process_time() - began
        report = measure_lookups(simulation, LOOKUPS)
        figures = {
            "joining": joining_s,
            "at rest": 1000 * resting_s / REST_S,
            "hops": report.mean_hops,
            "busiest": 100 * report.busiest_share,
            "stretch": mean_stretch(simulation),
            "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        }
        print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
