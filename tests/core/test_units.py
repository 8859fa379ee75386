import pytest

from overlay import InvalidInput
from overlay.core.units import parse_bandwidth, parse_delay, parse_duration, parse_share


@pytest.mark.parametrize(
    ("parse", "written", "value"),
    [
        (parse_duration, "5m", 300),
        (parse_duration, " 1h 30min ", 5400),
        (parse_duration, "250ms", 0.25),
        (parse_duration, "1e1", 10),
        (parse_duration, 2.5, 2.5),
        (parse_delay, "500us", 0.0005),
        (parse_delay, 0, 0),
        (parse_bandwidth, "10mbit", 1e7),
        (parse_bandwidth, "1.5 Mbps", 1.5e6),
        (parse_bandwidth, "2MB/s", 1.6e7),
        (parse_bandwidth, "none", 0),
        (parse_share, "0.5 %", 0.005),
        (parse_share, 0.01, 0.01),
    ],
)
def test_forms_that_people_write(parse, written, value):
    assert parse(written) == pytest.approx(value)


@pytest.mark.parametrize(
    ("parse", "written"),
    [
        *((parse_duration, w) for w in ("", "5x", "-1s", "nan", "inf", "1m30", "1,5s", True, [1])),
        (parse_delay, "25"),
        (parse_bandwidth, 10),
        (parse_bandwidth, "10MB"),
        (parse_share, 1),
        (parse_share, "-1%"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_quoted(parse, written):
    with pytest.raises(InvalidInput) as caught:
        parse(written)
    assert repr(written) in str(caught.value)
