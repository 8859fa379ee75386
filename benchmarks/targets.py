"""Prints figures beside their targets, and remembers whether any was missed."""

import argparse
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import NoReturn

MIB = 1 << 20


class Targets:
    def __init__(self) -> None:
        self.missed = 0

    def heading(self, title: str) -> None:
        print(f"{title} (load average {os.getloadavg()[0]:.1f})", flush=True)

    def verdict(self, value: float, most: float | None = None, least: float | None = None) -> str:
        if most is None and least is None:
            return ""
        met = (most is None or value <= most) and (least is None or value >= least)
        self.missed += not met
        bounds = (("≥", least), ("≤", most))
        bound = " and ".join(f"{sign} {each:g}" for sign, each in bounds if each is not None)
        return f"{bound}  {'met' if met else 'MISSED'}"

    def row(
        self, what: str, value: float, most: float | None = None, least: float | None = None
    ) -> None:
        print(f"  {what:<46}{value:>10.5g}  {self.verdict(value, most, least)}", flush=True)

    def exit(self) -> NoReturn:
        sys.exit(1 if self.missed else 0)


def run_parts(doc: str | None, parts: Mapping[str, Callable[[Targets, int], None]]) -> NoReturn:
    """The command line of a benchmark whose parts each take a seed and can run alone."""
    parser = argparse.ArgumentParser(description=doc, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - parts.keys():
        parser.error(f"no such part: {', '.join(unknown)}")
    targets = Targets()
    for name in arguments.parts or parts:
        parts[name](targets, arguments.seed)
    targets.exit()


def percentile(values: Sequence[float], share: float) -> float:
    return sorted(values)[min(len(values) - 1, int(share * len(values)))]
