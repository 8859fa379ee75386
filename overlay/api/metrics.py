"""One peer's Prometheus metrics, read from the node's plain counters at each scrape."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import accumulate

from prometheus_client import CollectorRegistry, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from overlay.core.errors import Unsupported
from overlay.node.node import Node
from overlay.node.services.coordination import Coordination
from overlay.node.stats import Histogram


class Metrics(Collector):
    """It has a registry of its own, so peers that share a process do not share numbers."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._registry = CollectorRegistry()
        self._registry.register(self)

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        node, stats = self._node, self._node.stats
        for name, meaning, value in (
            ("ready", "1 if the peer has joined and can route.", node.ready),
            ("cut_off", "1 while it waits for a majority of some key's replicas.", node.cut_off),
            ("isolated", "1 while no neighbour or gateway answers.", node.isolated),
            ("links", "Neighbours.", len(node.neighbors)),
            ("shortcuts", "Further links, which shorten routes.", len(node.shortcuts)),
            ("outbound_only", "1 while other peers cannot dial it.", node.outbound_only),
            ("outbound_peers", "Peers that it is a gateway for.", len(node.outbound_peers)),
            ("private_connections", "Private connections to peers.", node.privacy.connections),
            ("streams", "Streams over those.", node.privacy.streams),
            ("radius", "This peer's distance from the centre of the disc.", node.record.r),
            ("size_estimate", "Estimated number of peers.", node.size_estimate),
            ("requests_in_flight", "Requests that await their reply.", node.in_flight),
            ("store_keys", "Values held, as their owner or as a replica.", node.holdings.values),
            ("store_bytes", "What those values count for against the quota.", node.holdings.bytes),
        ):
            yield GaugeMetricFamily(f"overlay_{name}", meaning, value)
        for name, meaning, value in (
            ("originated", "Requests that started here.", stats.originated),
            ("forwarded", "Requests relayed for other peers.", stats.forwarded),
            ("delivered", "Requests that reached their destination here.", stats.delivered),
            ("rerouted", "Requests sent again round a failed next hop.", stats.rerouted),
            ("pressure_entries", "Requests that met a local minimum here.", stats.pressure_entries),
            ("evictions", "Links closed because the neighbour fell silent.", stats.evictions),
            ("partitions", "Times that it went on without such a majority.", stats.partitions),
            ("isolations", "Times that it lost touch with all other peers.", stats.isolations),
            ("announcements_lapsed", "Its announcements that ran out.", stats.announcements_lapsed),
            (
                "signed_unbound",
                "Signed values too large to name the network.",
                stats.signed_unbound,
            ),
            ("tombstones_dropped", "Tombstones dropped early for room.", stats.tombstones_dropped),
            ("conditional_writes", "Its conditional writes that won.", stats.conditional_writes),
            ("conflicts", "Its conditional writes that lost.", stats.conflicts),
            ("watch_updates", "States given to its watches.", stats.watch_updates),
            ("published", "Messages that it has published.", stats.published),
            ("topic_sent", "Copies of messages sent to neighbours.", stats.topic_sent),
            ("topic_received", "Copies of messages from neighbours.", stats.topic_received),
            ("topic_missed", "Messages that its subscribers have lost.", stats.topic_missed),
        ):
            yield CounterMetricFamily(f"overlay_{name}", meaning, value)
        with suppress(Unsupported):
            yield from _coordination_gauges(node.coordination)
        yield _by_label("dropped", "Requests that ended here unserved.", "reason", stats.dropped)
        yield _by_label("radius_moves", "Changes of this peer's radius.", "rule", stats.moves)
        yield _histogram("hops", "Hops taken by the requests delivered here.", stats.hops)
        yield _histogram(
            "latency_seconds", "Round trips of the requests that started here.", stats.latency_s
        )


def _coordination_gauges(coordination: Coordination) -> Iterator[Metric]:
    for kind in ("watches", "subscriptions", "announcements"):
        yield GaugeMetricFamily(
            f"overlay_{kind}", f"Its own {kind}.", coordination.open_streams[kind]
        )
    yield GaugeMetricFamily(
        "overlay_trees", "Watched keys and topics that it takes part in.", coordination.trees
    )
    yield GaugeMetricFamily(
        "overlay_listings", "Announcements held for others.", coordination.listings
    )


def _by_label(name: str, meaning: str, label: str, counts: Mapping[str, int]) -> Metric:
    family = CounterMetricFamily(f"overlay_{name}", meaning, labels=[label])
    for value, count in sorted(counts.items()):
        family.add_metric([value], count)
    return family


def _histogram(name: str, meaning: str, histogram: Histogram) -> Metric:
    bounds = [*(str(float(bound)) for bound in histogram.bounds), "+Inf"]
    buckets = list(zip(bounds, accumulate(histogram.counts), strict=True))
    return HistogramMetricFamily(f"overlay_{name}", meaning, buckets, histogram.total)
