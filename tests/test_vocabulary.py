import pytest
from pydantic import TypeAdapter, ValidationError

from gridbazaar.common.members import picked
from gridbazaar.time.timeline import Timeline
from gridbazaar.time.windows import Window, Windows

NAMES = ["home-001", "home-002", "home-office", "shop[1]", "shop2"]


@pytest.mark.parametrize("written", ["18:00-08:30", "18:00 to 8:30", ["18:00", "08:30"], (18, 8.5)])
def test_a_window_is_written_one_way_everywhere(written):
    assert TypeAdapter(Window).validate_python(written) == (18, 8.5)
    for some in (written, [written]):
        assert TypeAdapter(Windows).validate_python(some) == ((18, 8.5),)


def test_one_clock_time_is_no_window():
    with pytest.raises(ValidationError, match="is not a window such as"):
        TypeAdapter(Window).validate_python("18:00")


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("home", NAMES[:2]),
        ("home-*", NAMES[:3]),
        ("shop[1]", ["shop[1]"]),
        ("shop[23]", ["shop2"]),
        ("hom", []),
    ],
)
def test_a_pattern_picks_names_or_a_group(pattern, expected):
    assert picked(pattern, NAMES) == expected


def test_a_horizon_knows_its_dates_and_whether_it_ends_the_run():
    time = Timeline(step="12h", days=3, start="2025-02-28T00:00")
    assert time.horizon(0).dates.astype(str).tolist() == ["2025-02-28"] * 2 + ["2025-03-01"] * 2
    assert [time.horizon(day).ends_run for day in range(3)] == [False, True, True]
    assert not time.horizon(1).without_lookahead().ends_run
