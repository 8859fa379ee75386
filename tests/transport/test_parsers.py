import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from overlay.core.messages import encode
from tests.transport.parsers import PARSERS, mutated

VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-1, 12) | st.floats() | st.text() | st.binary(),
    st.lists,
    max_leaves=12,
)


@pytest.mark.parametrize("name", PARSERS)
def test_damaged_input_is_refused_or_still_valid(name):
    check, samples = PARSERS[name]
    assert all(map(check, samples)) == (name != "proof")
    rng = random.Random(name)
    accepted = sum(check(mutated(rng.choice(samples), rng)) for _ in range(3000))
    assert accepted < 1500


@given(st.binary() | st.text().map(str.encode) | VALUES.map(encode))
@pytest.mark.slow
def test_arbitrary_input_is_refused_or_valid(data):
    for check, _ in PARSERS.values():
        check(data)  # it holds the assertions
