"""Prints the results of a run or a sweep."""

from overlay.cli.output.text import counted, note, print_facts, print_json, print_table, say
from overlay.experiment import Summary
from overlay.experiment.report.figures import shown
from overlay.experiment.report.sweep_page import agreement_in_words, sweep_notes, sweep_table
from overlay.experiment.sweep_results import SweepResults


def print_sweep(results: SweepResults, as_json: bool) -> None:
    if as_json:
        print_json(results.document())
    else:
        print_table(*sweep_table(results.rows))
        for agreement in results.agreements:
            say(agreement_in_words(agreement))
    for remark in sweep_notes(results.rows):
        note(remark)


def print_run(summary: Summary, as_json: bool) -> None:
    if as_json:
        return print_json(summary)
    facts = [("peers alive", f"{summary.peers:,}")]
    for kind, sent, good, times in summary.calls():
        latency = f"p50 {shown('_s', times.p50)}, p99 {shown('_s', times.p99)}"
        if kind == "lookups" and summary.lookups_of == "peers":
            latency += "; they are routes to peers, since keys have no owners here"
        facts.append((kind, f"{good:,} of {sent:,} succeeded; {latency}"))
    if summary.races:
        doubles = counted(summary.double_winners, "double winner")
        facts.append(("coordination", f"{doubles}, {counted(summary.watch_faults, 'watch fault')}"))
    if summary.delivery_ratio is not None:
        latency = shown("_s", summary.delivery_latency_s.p50)
        facts.append(("deliveries", f"{shown('ratio', summary.delivery_ratio)}; p50 {latency}"))
    if summary.lookups:
        facts.append(("mean hops", shown("", summary.mean_hops)))
    if summary.busiest_share is not None:
        facts.append(("busiest peer", f"on {shown('share', summary.busiest_share)} of the paths"))
    if summary.mean_rounds is not None:
        messages = shown("", summary.mean_messages)
        facts.append(("rounds", f"each hop is one; a lookup takes {messages} messages"))
    rates = summary.upkeep_bytes_per_peer_s, summary.workload_bytes_per_peer_s
    upkeep, workload = (shown("bytes_per_peer_s", rate) for rate in rates)
    if summary.upkeep_bytes_per_peer_s is not None:
        facts.append(("a peer sends", f"{upkeep} of upkeep, {workload} of workload"))
    if summary.failures:
        facts.append(("failures", ", ".join(f"{n:,} {why}" for why, n in summary.failures.items())))
    if summary.puts or summary.races:
        lost, stale = counted(summary.lost_writes, "lost write"), summary.stale_reads
        facts.append(("history", f"{lost}, {counted(stale, 'stale read')}"))
    if summary.stale_reads_in_partitions:
        facts.append(("in partitions", counted(summary.stale_reads_in_partitions, "stale read")))
    if summary.undecided:
        facts.append(("undecided", f"{counted(summary.undecided, 'answer')} could not be judged"))
    if ran := summary.apps.keys() | summary.app_errors.keys():
        facts.append(("apps", f"{len(ran):,} ran, {len(summary.app_errors):,} failed"))
    for name, metric in summary.metrics.items():
        mean, p99 = (shown(f"metrics.{name}.mean", each) for each in (metric.mean, metric.p99))
        facts.append((name, f"{counted(metric.count, 'record')}; mean {mean}, p99 {p99}"))
    if summary.routing_errors:
        facts.append(("routing failed", f"on {counted(len(summary.routing_errors), 'peer')}"))
    if summary.deaths:
        facts.append(("died unasked", counted(len(summary.deaths), "peer")))
    for each in summary.expectations:
        facts.append(
            ("expected", f"{each.figure} {each.expected}: {'met' if each.met else 'MISSED'}")
        )
    print_facts(facts)


def why_failed(summary: Summary) -> str:
    reasons = [
        f"{each.figure} is {'not measured' if each.value is None else f'{each.value:g}'}, "
        f"not {each.expected}"
        for each in summary.expectations
        if not each.met
    ]
    for peer_id, error in list(summary.app_errors.items())[:1]:
        peers = counted(len(summary.app_errors), "peer")
        reasons.append(f"the app failed on {peers}; on {peer_id} it raised {error}")
    for peer_id, error in list(summary.routing_errors.items())[:1]:
        peers = counted(len(summary.routing_errors), "peer")
        reasons.append(
            f"the strategy or the topology failed on {peers}; on {peer_id} with {error} "
            "(peers.log has the traceback)"
        )
    for peer_id, cause in list(summary.deaths.items())[:1]:
        peers = counted(len(summary.deaths), "peer")
        reasons.append(f"{peers} died although no event asked for it; {peer_id}: {cause}")
    return "; ".join(reasons)
