"""A route, hop by hop."""

from collections.abc import Mapping

from overlay.cli.output.text import print_table
from overlay.core.records import Route

SHORT_ID = 8


def print_trace(route: Route, names: Mapping[str, str] | None = None) -> None:
    print_table(
        ("hop", "peer", "r", "theta", "distance left", "mode"),
        (
            (
                number,
                (names or {}).get(hop.id, hop.id[:SHORT_ID]),
                f"{hop.r:.2f}",
                f"{hop.theta:.4f}",
                f"{hop.distance:.2f}",
                hop.mode,
            )
            for number, hop in enumerate(route.trace)
        ),
    )
