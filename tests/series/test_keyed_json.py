"""JSON whose keys are times or the numbers of rows."""

import json

import pandas as pd
import pytest

TIMES = pd.date_range("2025-03-13", periods=12, freq="h")
FRAME = pd.DataFrame({"a (kW)": range(12), "b (kW)": range(100, 112)}, TIMES)


def since_1970(times, unit):
    return times.to_numpy(f"datetime64[{unit}]").astype(int)


@pytest.mark.parametrize("orient", ["columns", "index", "split", "records"])
@pytest.mark.parametrize(
    "times", [TIMES.astype(str), *(since_1970(TIMES, unit) for unit in ("s", "ms", "ns"))]
)
@pytest.mark.parametrize("as_index", [False, True])
def test_each_shape_that_pandas_writes(bench, orient, times, as_index):
    frame = FRAME.set_axis(pd.Index(times, name="date"))
    frame = frame if as_index and orient != "records" else frame.reset_index()
    bench.run("2025-03-13T09:00", zone="UTC")
    assert bench.read(frame.to_json(orient=orient), column="b") == [109, 110]


def test_rows_go_by_their_numbers_and_not_by_the_order_of_the_keys(bench):
    content = json.dumps({"kW": {str(n): n for n in range(12)}}, sort_keys=True)
    assert bench.run(slots=12).read(content) == list(range(12))


def keyed(*values):
    return {f"2025-03-13 {hour:02}:00": value for hour, value in enumerate(values)}


def test_meters_that_are_known_by_number_are_series_and_not_rows(bench):
    assert bench.read(json.dumps({"101": keyed(1, 2), "102": keyed(3, 4)}), column=102) == [3, 4]


def test_series_side_by_side_are_columns_and_the_first_is_the_default(bench):
    series = {"watts": keyed(1000, 2000), "other watts": keyed(3000, 4000)}
    content = json.dumps({"result": series | {"watt_hours_day": {"2025-03-13": 3000}}})
    assert bench.read(content, column="other watts") == [3, 4] and not bench.warned
    assert bench.read(content) == [1, 2]
    assert "is the first of several" in bench.warned


def test_a_series_that_carries_on_from_another_is_joined_to_it(bench):
    content = json.dumps({"today": {"2025-03-12 23:00": 7}, "tomorrow": keyed(1, 2)})
    assert bench.run("2025-03-12T23:00").read(content) == [7, 1]


def test_a_number_that_is_left_out_is_warned_of(bench):
    assert bench.read('{"kW": {"0": 1, "2": 3, "3": 4}}', step="1h") == [1, 3]
    assert "row 2 is blank" in bench.warned


@pytest.mark.parametrize("above", ["```json", "// exported today"])
def test_a_line_above_the_document_is_named(bench, above):
    assert "under a comment or a code fence" in bench.refusal(f"{above}\n{json.dumps(keyed(1, 2))}")


def test_a_smaller_table_is_offered_and_can_be_picked(bench):
    content = json.dumps({"watts": keyed(1, 2, 3), "watt_hours_day": {"2025-03-13": 48_000}})
    assert "set `sheet` to another of its tables: 'watt_hours_day'" in bench.refusal(
        content, column="watt_hours_day"
    )
    assert bench.read(content, sheet="watt_hours_day", step="24h") == [2, 2]
