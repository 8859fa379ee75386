"""The linearizability checker: its speed, and its verdicts on histories that others have judged.

FILE has a JSON object on each line, with `name`, `linearizable` and the `calls` on one register.
A call has `kind` (read, write or cas), `began`, `ended`, `outcome` (ok, conflict or unknown),
`value` and, for a cas, the `expected` value. Exits 1 if a verdict differs.
"""

import argparse
import json
import time
from collections.abc import Iterable, Mapping
from math import inf
from pathlib import Path
from random import Random
from typing import Any

from benchmarks.targets import Targets
from overlay.core.history import History
from overlay.core.register import Operation


def register_history(calls: Iterable[Mapping[str, Any]]) -> History:
    """A register that compares values is a key whose every value is its own version."""
    history = History()
    for call in calls:
        text, expected = (
            None if v is None else str(v) for v in map(call.get, ("value", "expected"))
        )
        (history.reads if call["kind"] == "read" else history.writes).append(
            Operation(
                b"register",
                None if text is None else text.encode(),
                call["began"],
                inf if call["outcome"] == "unknown" else call["ended"],
                version=text,
                conditional=call["kind"] == "cas",
                expected=expected,
                conflict=call["outcome"] == "conflict",
            )
        )
    return history


def generated_history(count: int, at_once: float, unknown: float, rng: Random) -> History:
    """A linearizable one, with about `at_once` calls under way and that share of unknown writes."""
    history, value, version = History(), None, None
    last_read = None
    for number in range(count):
        began, ended = number - rng.uniform(0, at_once), number + rng.uniform(0, at_once)
        call = Operation(b"k", value, began, ended, version=version)
        if rng.random() < 0.6:
            history.reads.append(call)
            last_read = version
            continue
        history.writes.append(call)
        call.value, call.version = None if rng.random() < 0.1 else b"%d" % number, None
        if rng.random() < 0.4:
            call.conditional, call.expected, call.conflict = True, last_read, last_read != version
        takes_effect = not call.conflict
        if rng.random() < unknown:
            call.ended_s, call.conflict = inf, False
            takes_effect &= rng.random() < 0.5
        if takes_effect:
            value, version = call.value, call.value and str(number)
    return history


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, metavar="FILE")
    file, targets = parser.parse_args().file, Targets()
    if file is not None:
        targets.heading(file.name)
        began, differing = time.process_time(), 0
        for case in (cases := list(map(json.loads, file.read_text().splitlines()))):
            found = [each.anomaly for each in register_history(case["calls"]).violations()]
            if found[:1] == ["undecided"] or case["linearizable"] == bool(found):
                differing += 1
                print(f"  {case['name']}: {found or 'linearizable'}")
        targets.row("histories", len(cases))
        targets.row("with another verdict, or none", differing, 0)
        targets.row("CPU, s", time.process_time() - began)
    for at_once, unknown in (1, 0.0), (1, 0.3), (10, 0.3), (30, 0.05):
        targets.heading(f"one key, {at_once} calls at once, {unknown:.0%} of the writes unknown")
        for count in 2000, 20_000:
            history = generated_history(count, at_once, unknown, Random(1))
            began, found = time.process_time(), [each.anomaly for each in history.violations()]
            targets.row(f"{count:,} calls: µs a call", 1e6 * (time.process_time() - began) / count)
            targets.row("  violations", len(found), 0)
    targets.exit()


if __name__ == "__main__":
    main()
