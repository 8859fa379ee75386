"""The change of replicas is safe in every state of a small model, and needs each of its rules."""

import os
import shutil

import pytest

from spec.spin import TOOLS, search

pytestmark = pytest.mark.slow

TWO_TERMS = "BALLOTS=2 CHANGES=1 WRITES=1 IN_TURN=1"
THERE_AND_BACK = "BALLOTS=1 CHANGES=2 WRITES=1"
EVEN_SET = "BALLOTS=1 CHANGES=1 WRITES=1 SECOND=15"
RIVALS = "BALLOTS=2 CHANGES=0 WRITES=2 PEERS=3"
RIVALS_FOR_VIEWS = "BALLOTS=2 CHANGES=1 WRITES=0"


@pytest.fixture(autouse=True)
def _tools():
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up(f"the model is checked with spin and gcc: install {' and '.join(missing)}")


@pytest.mark.parametrize(
    "settings", [TWO_TERMS, THERE_AND_BACK, EVEN_SET, RIVALS, RIVALS_FOR_VIEWS]
)
def test_every_reachable_state_is_safe(settings):
    verdict = search(settings)
    assert verdict.violated is None and verdict.states > 10_000


@pytest.mark.parametrize(
    ("flaw", "settings"),
    [
        ("HALF_IS_A_QUORUM", EVEN_SET),
        ("JOINT_WITHOUT_MEMBERS", TWO_TERMS),
        ("JOINT_WITHOUT_INCOMING", TWO_TERMS),
        ("NO_COPY", THERE_AND_BACK),
        ("WRITE_WITHOUT_VIEW", THERE_AND_BACK),
        ("NO_WRITE_BACK", RIVALS),
        ("WRITE_ABANDONED", RIVALS),
        ("PROMISE_IGNORED", RIVALS),
    ],
)
def test_without_one_rule_a_client_gets_a_wrong_answer(flaw, settings):
    assert "lineage" in (search(f"{settings} FLAW={flaw}").violated or "")
