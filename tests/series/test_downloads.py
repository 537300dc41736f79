"""Small files in layouts that people really download, each beside its right series."""

import json

import pytest
import yaml
from pytest import approx
from support import SHARED, needs_shared

from gridbazaar import load_scenario
from gridbazaar.common.errors import InputError

pytestmark = needs_shared
FILES, SCENARIOS = SHARED / "inputs" / "files", SHARED / "inputs" / "scenarios"
CASES = sorted(path.parent.name for path in FILES.glob("*/right.json"))
FIELDS = {"load": ("fixed_load", "power"), "pv": ("pv", "power"), "price": ("grid", "buy")}


def read(case, **options):
    """The series as it is read with some more options, the right one, and the warnings."""
    answer = json.loads((FILES / case / "right.json").read_text())
    kind, field = FIELDS[answer["series"]]
    written = yaml.safe_load((FILES / case / "scenario.yaml").read_text(encoding="utf-8"))
    devices = (device for agent in written["agents"] for device in agent["devices"])
    next(device for device in devices if device["kind"] == kind)[field].update(options)
    scenario = load_scenario(written, folder=FILES / case)
    devices = (device for agent in scenario.agents for device in agent.devices)
    values = getattr(next(device for device in devices if device.kind == kind), field)
    return values.tolist(), approx(answer["right"], abs=1e-6), " ".join(scenario.warnings)


@pytest.mark.parametrize("case", sorted({*CASES} - {"lines-cp1251", "register-read-as-power"}))
def test_a_download_is_read_unedited(case):
    values, right, _ = read(case)
    assert values == right


def test_a_register_with_no_unit_is_warned_of_and_the_advice_is_right():
    assert "set `cumulative: true` and its `unit`" in read("register-read-as-power")[2]
    values, right, warned = read("register-read-as-power", cumulative=True, unit="kWh")
    assert values == right and not warned


def test_day_and_night_registers_add_up():
    where = {"Register": ["Afname Dag", "Afname Nacht"]}
    values, _, warned = read("fluvius-day-night", where=where, fill=None)
    assert values == approx([0.4 * n for n in range(1, 9)]) and not warned


def test_the_row_where_dates_flip_is_named():
    with pytest.raises(InputError, match="change places at '01/13/2025 00:00' in row 290"):
        load_scenario(SCENARIOS / "date-flip-row.yaml")


def test_negative_pv_is_refused_with_the_option_that_clips_it():
    with pytest.raises(InputError, match="clip: true"):
        load_scenario(SCENARIOS / "negative-pv-at-night.yaml")
