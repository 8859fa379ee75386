"""What commands print of a network: its routes, peers, checks and logs."""

from collections.abc import Mapping, Sequence

from msgspec.structs import asdict

from overlay.cli.output.text import (
    counted,
    note,
    print_facts,
    print_json,
    print_result,
    print_table,
    say,
)
from overlay.core.records import Route
from overlay.swarm.check import CheckReport
from overlay.swarm.logs import LogEntry
from overlay.swarm.state import Member, State
from overlay.swarm.survey import LivePeer, Survey

SHORT_ID = 8
_MOST_LISTED = 20
_MOST_APP_ERRORS = 3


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


def summary(survey: Survey) -> str:
    processes = {peer.pid for peer in survey.peers if peer.pid}
    where = f" in {counted(len(processes), 'process')}" if processes else ""
    if pods := {peer.pod for peer in survey.peers if peer.pod}:
        where = f" in {counted(len(pods), 'pod')}"
    return f"{counted(len(survey.peers), 'peer')}{where}, {survey.mean_links:.1f} links a peer"


def status_document(name: str | None, survey: Survey) -> dict[str, object]:
    return {
        "name": name,
        "ready": not survey.problems,
        "problems": survey.problems,
        "mean_links": survey.mean_links,
        "peers": survey.peers,
        "absent": survey.absent,
        "outbound_peers": survey.outbound_peers,
    }


def print_status(survey: Survey) -> None:
    rows = [_status_row(peer, len(survey.sides) > 1) for peer in survey.peers]
    rows += [
        (p.id[:SHORT_ID], p.name or "", p.address, p.pid or "", "", "", "", "", p.condition)
        for p in survey.absent
    ]
    header = ("id", "name", "address", "pid", "r", "theta", "links", "relayed", "")
    used = [column for column in range(len(header)) if any(row[column] != "" for row in rows)]
    print_table([header[i] for i in used], ([row[i] for i in used] for row in rows))
    say()
    say(f"{summary(survey)}; {', '.join(survey.problems) or 'ready'}")
    if outbound := survey.outbound_peers:
        listed = [peer_id[:SHORT_ID] for peer_id in outbound if len(outbound) <= _MOST_LISTED]
        say(" ".join([counted(len(outbound), "outbound-only peer") + ":" * bool(listed), *listed]))
    for line in dict.fromkeys(line for peer in survey.peers for line in peer.conditions):
        say(f"links: {line}")
    note_app_errors(survey)


def note_app_errors(survey: Survey) -> None:
    failed = [peer for peer in survey.peers if peer.app_error]
    for peer in failed[:_MOST_APP_ERRORS]:
        note(f"the app of {peer.id} raised {peer.app_error}")
    if failed:
        note(f"the app failed on {counted(len(failed), 'peer')}; their logs have the tracebacks")
    misrouting = [peer for peer in survey.peers if peer.routing_error]
    for peer in misrouting[:_MOST_APP_ERRORS]:
        note(f"the routing of {peer.id} failed with {peer.routing_error}; its log has more")


def _status_row(peer: LivePeer, partitioned: bool) -> tuple[object, ...]:
    remarks = {
        f"in {peer.pod}": peer.pod,
        "core": peer.in_core,
        "outbound-only": peer.outbound_only,
        f"gateway for {len(peer.outbound_peers)}": peer.outbound_peers,
        "app failed": peer.app_error,
        "routing failed": peer.routing_error,
        "not settled": not peer.settled,
        f"side {peer.side}": partitioned,
    }
    return (
        peer.id[:SHORT_ID],
        peer.name or "",
        peer.address,
        peer.pid or "",
        f"{peer.r:.2f}",
        f"{peer.theta:.4f}",
        len(peer.neighbors),
        peer.stats.forwarded,
        ", ".join(remark for remark, applies in remarks.items() if applies),
    )


def print_check(report: CheckReport) -> None:
    failures = "".join(f"; {code}: {count}" for code, count in report.failures.items())
    latency = ", ".join(f"{at} {s * 1000:.1f} ms" for at, s in asdict(report.latency_s).items())
    facts = [
        ("peers", f"{report.peers:,}"),
        ("links a peer", f"mean {report.mean_links:.1f}, most {report.max_links}"),
        ("wrong tables", str(report.wrong_tables)),
        ("delivered", f"{report.delivered:,} of {report.lookups:,} lookups{failures}"),
    ]
    if report.mean_hops is not None:
        facts.append(("hops", f"mean {report.mean_hops:.2f}, most {report.max_hops}"))
    if report.mean_stretch is not None:
        stretch = f"mean {report.mean_stretch:.3f}, most {report.max_stretch:.2f}"
        facts.append(("stretch", stretch))
    if report.offline_differences is not None:
        same = report.routes - report.offline_differences
        facts.append(("offline router", f"agrees on {same:,} of {report.routes:,} routes"))
    facts.append(("stored keys", f"{report.keys:,}, {report.under_replicated:,} under-replicated"))
    facts += [("busiest peer", f"relays {report.busiest_share:.1%}"), ("latency", latency)]
    print_facts(facts)


def report_change(verb: str, members: Sequence[Member], as_json: bool) -> None:
    peers = [{"id": m.id, "address": m.address, "index": m.index} for m in members]
    ids = " ".join(member.id[:SHORT_ID] for member in members)
    listed = f": {ids}" if 0 < len(members) <= _MOST_LISTED else ""
    print_result(as_json, {"peers": peers}, f"{verb} {counted(len(members), 'peer')}{listed}")


def print_log(state: State, entries: Sequence[LogEntry], as_json: bool) -> None:
    ids = {member.index: member.id for member in state.members}
    for entry in entries:
        peer = None if entry.member is None else ids.get(entry.member)
        if as_json:
            print_json({**asdict(entry), "peer": peer}, indent=None)
            continue
        say(f"{entry.time} {(peer or '-')[:SHORT_ID]:8} {entry.level.upper():7} {entry.message}")
        for line in (entry.exception or "").splitlines():
            say(f"    {line}")
