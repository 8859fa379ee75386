"""A check is only true of a network whose peers stay the same while it is measured."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from msgspec import structs

from overlay.core.errors import Unreachable
from overlay.swarm.check.measure import CheckReport, check
from overlay.swarm.logs import Report, ignore
from overlay.swarm.survey import Access, Survey, await_ready

_RETRY_S = 0.25


def check_when_ready(
    observe: Callable[[], Survey],
    access: Access,
    *,
    patience_s: float = 0.0,
    expected: int | None = None,
    show: Report = ignore,
    **choices: Any,
) -> CheckReport:
    """Wait until the network is ready, and measure it. If its peers change meanwhile, start again.

    After `patience_s`, the report is of the network as it is, and names any such change.
    The `choices` are those of `check`.
    """
    deadline = time.monotonic() + patience_s

    def survey() -> Survey:
        # With a number to wait for, the peer to ask may itself be among those that are starting.
        while expected is not None and time.monotonic() < deadline:
            with suppress(Unreachable):
                return replace(observe(), expected=expected)
            time.sleep(_RETRY_S)
        return replace(observe(), expected=expected)

    while True:
        before = await_ready(survey, deadline - time.monotonic(), show)
        report = check(before, access, show=show, **choices)
        changed = before.by_id.keys() ^ survey().by_id.keys()
        if not changed:
            return report
        if time.monotonic() >= deadline:
            return _of_a_changed_network(report, len(changed))
        show("the peers have changed, so the check starts again")


def _of_a_changed_network(report: CheckReport, changes: int) -> CheckReport:
    """Fail a report for the changes. Who owned a key is not known, so no answer is called wrong."""
    failures = {
        ("peers_changed" if k == "wrong_owner" else k): n for k, n in report.failures.items()
    }
    problems = [f"peers that joined or left during the check: {changes}", *report.problems]
    return structs.replace(report, ok=False, problems=problems, failures=failures)
