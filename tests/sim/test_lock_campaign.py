"""A few runs of the campaign of locks and updates, and broken ones that it has to catch."""

import pytest

from overlay import OverlayError
from overlay.sim.lock_campaign import Hold, LockHistory, LockWorkload, run_lock_trial


def caught(kind, **options):
    trials = (run_lock_trial(seed, **options) for seed in range(20))
    return any(each.startswith(kind) for trial in trials for each in trial.violations)


@pytest.mark.parametrize("seed", range(4))
def test_mixed_faults_break_no_promise(seed):
    trial = run_lock_trial(seed)
    assert (trial.violations, trial.is_stuck) == ([], False), trial.story
    assert len(trial.history.holds) > 5 and len(trial.history.acknowledged) > 5


def test_a_holder_that_outstays_its_lease_is_caught(monkeypatch):
    monkeypatch.setattr("overlay.node.recipes.lock.MARGIN", -3.0)
    monkeypatch.setattr("overlay.node.recipes.lock._RENEW_AFTER", 2.0)
    assert caught("two holders")


def test_an_update_that_is_tried_again_after_any_error_is_caught():
    class Careless(LockWorkload):
        async def _append(self, peer, word, timeout_s):
            try:
                await super()._append(peer, word, timeout_s)
            except OverlayError:
                await super()._append(peer, word, 10.0)

    assert caught("an update is applied twice", workload=Careless)


@pytest.mark.parametrize(
    ("history", "kind"),
    [
        (LockHistory([Hold("a", 7, 0, 0, 1), Hold("a", 7, 2, 2, 3)]), "a token does not rise"),
        (LockHistory([Hold("a", 1, 0, 3, 4, True), Hold("a", 2, 2, 2, 3)]), "two holders"),
        (LockHistory(acknowledged=[b"1"], logs=[b"0 "]), "an update is lost"),
        (LockHistory(logs=[b"0 ", b"1 2 "]), "an update is lost"),
    ],
)
def test_each_rule_can_fail(history, kind):
    (violation,) = history.violations()
    assert violation.startswith(kind)
