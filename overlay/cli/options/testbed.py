"""The options for apps, for joining, for partitions and for emulated network conditions."""

from dataclasses import dataclass
from pathlib import Path

import click

from overlay.cli.options.kinds import DURATION, Decorator, Quantity, bundle
from overlay.cli.options.secret import FILE
from overlay.cli.output.text import note
from overlay.core.conditions import Conditions, NetworkConditions
from overlay.core.partition_policy import ON_PARTITION
from overlay.core.units import parse_bandwidth, parse_delay, parse_share

app_option = click.option(
    "--app", metavar="FILE", help="A file or module whose `async def main(peer)` each peer runs."
)
on_partition_option = click.option(
    "--on-partition",
    type=click.Choice(ON_PARTITION),
    default="continue",
    help="Whether to serve a key without a majority of its replicas, or to wait for one.",
)


def join_timeout_option(default_s: float) -> Decorator:
    text = "How long to keep trying the bootstrap peers."
    return click.option("--join-timeout", type=DURATION, default=default_s, help=text)


_DELAY = Quantity("duration", parse_delay)


@dataclass(frozen=True)
class LinkOptions:
    """None where the user gave nothing."""

    delay_s: float | None
    jitter_s: float | None
    loss: float | None
    bandwidth_bps: float | None
    peer_bandwidth_bps: float | None
    latency_matrix: Path | None

    @property
    def changes(self) -> dict[str, float]:
        given = {name: getattr(self, name) for name in Conditions.__struct_fields__}
        return {name: value for name, value in given.items() if value is not None}

    def round_trips_ms(self) -> dict[int, tuple[float, ...]] | None:
        if self.latency_matrix is None:
            return None
        from overlay.model.files.latency_matrix import read_latency_matrix

        return read_latency_matrix(self.latency_matrix, note)

    def conditions(self) -> NetworkConditions:
        everyone = Conditions(**self.changes)
        return NetworkConditions(everyone=everyone, round_trips_ms=self.round_trips_ms() or {})


link_options = bundle(
    "links",
    LinkOptions,
    click.option("--delay", "delay_s", type=_DELAY, help="Each way between two peers: 25ms, say."),
    click.option("--jitter", "jitter_s", type=_DELAY, help="Vary the delay by up to this much."),
    click.option(
        "--loss", type=Quantity("share", parse_share), help="Of TCP segments, each way: 1%, say."
    ),
    click.option(
        "--bandwidth",
        "bandwidth_bps",
        type=Quantity("rate", parse_bandwidth),
        help="Of each link, each way: 10mbit, say.",
    ),
    click.option(
        "--peer-bandwidth",
        "peer_bandwidth_bps",
        type=Quantity("rate", parse_bandwidth),
        help="Shared by all of a peer's links, each way.",
    ),
    click.option("--latency-matrix", type=FILE, help="Round trips in ms, a row for each peer."),
)
