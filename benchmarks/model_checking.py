"""Searches larger models of the change of replicas than the tests do. It needs spin, gcc and 3 GiB.

Exits 1 if any has a counterexample.
"""

from benchmarks.targets import Targets
from spec.spin import search

MODELS = (
    "BALLOTS=2 CHANGES=1 WRITES=1",
    "BALLOTS=2 CHANGES=1 WRITES=2 IN_TURN=1",
    "BALLOTS=2 CHANGES=2 WRITES=1 IN_TURN=1",
    "BALLOTS=3 CHANGES=1 WRITES=1 IN_TURN=1",
    "BALLOTS=2 CHANGES=1 WRITES=1 IN_TURN=1 PEERS=5 SECOND=28",
)


def main() -> None:
    targets = Targets()
    for settings in MODELS:
        targets.heading(settings)
        verdict = search(settings, optimisation=2, table_bits=26)
        targets.row("states", verdict.states)
        targets.row(verdict.violated or "counterexamples", verdict.violated is not None, 0)
    targets.exit()


if __name__ == "__main__":
    main()
