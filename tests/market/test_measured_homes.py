"""The Ausgrid homes, against optima from a separate model."""

import numpy as np
import pytest
import yaml
from support import SHARED, assert_balanced, needs_shared, power_of

import gridbazaar

pytestmark = needs_shared
FOLDER = SHARED / "scenarios"
WELFARE_OPTIMUM, APPLIANCES_BOUND = 118.9734, 218.5414


def written(name):
    return yaml.safe_load((FOLDER / f"ausgrid-{name}.yaml").read_text())


def cleared(source, mode="mesa"):
    result = gridbazaar.run(gridbazaar.load_scenario(source, folder=FOLDER), mode)
    assert_balanced(result)
    return result


@pytest.mark.parametrize(("mode", "accuracy"), [("mesa", 1e-3), ("central", 1e-6)])
def test_welfare_reaches_the_optimum(mode, accuracy):
    result = cleared(written("welfare"), mode)
    assert result.total_cost == pytest.approx(WELFARE_OPTIMUM, rel=accuracy)
    assert result.summary["rounds"] <= 150


def test_megawatts_and_cents_change_nothing():
    source = written("welfare")
    source["units"] = {"power": "MW", "currency": "cent"}
    powers = ["capacity", "initial", "max_charge", "max_discharge", "max_import", "max_export"]
    factors = dict.fromkeys(powers, 1e-3) | {"buy": 1e5, "sell": 1e5, "wear": 1e5, "quadratic": 1e8}
    for device in (device for agent in source["agents"] for device in agent["devices"]):
        for field in device.keys() & factors:
            device[field] = (np.array(device[field]) * factors[field]).tolist()
        if "power" in device:
            device["power"]["scale"] = device["power"].get("scale", 1) * 1e-3
    result = cleared(source)
    assert result.total_cost == pytest.approx(100 * WELFARE_OPTIMUM, rel=1e-3)
    assert result.summary["rounds"] <= 150


@pytest.mark.parametrize(("day", "minutes"), [(8, 30), (10, 60), (11, 15)])
def test_other_days_homes_and_steps_match_central(day, minutes):
    source = written("welfare")
    slots = 24 * 60 // minutes
    source["time"] |= {"start": f"2010-12-{day:02}T00:00", "step": f"{minutes}min", "slots": slots}
    tie = source["agents"][0]["devices"][0]
    tie["buy"] = [tie["buy"][slot * 48 // slots] for slot in range(slots)]
    source["agents"] = source["agents"][:2] + source["agents"][day * 7 :]
    result = cleared(source)
    assert result.total_cost == pytest.approx(cleared(source, "central").total_cost, rel=1e-3)
    assert result.summary["rounds"] <= 150


def test_appliances_run_whole_and_near_the_bound():
    source = written("appliances")
    result = cleared(source)
    assert APPLIANCES_BOUND - 1e-3 <= result.total_cost <= APPLIANCES_BOUND * 1.005
    for member in source["agents"][2:]:
        *_, task, run = member["devices"]
        power = power_of(result, member["name"], "uninterruptible")
        start = int(np.argmax(power))
        assert 14 <= start <= 43
        assert power == pytest.approx(np.roll([run["power"]] * 3 + [0] * 45, start), abs=1e-9)
        drawn = power_of(result, member["name"], "interruptible").sum() / 2
        assert drawn == pytest.approx(task["energy"], abs=1e-6)


def test_mem_doa_converges_to_the_average_cost():
    source = written("mem-doa")
    result, tie = cleared(source), source["agents"][0]["devices"][0]
    imports = -power_of(result, "utility")
    free = (imports > -0.999 * tie["max_export"]) & (imports < 0.999 * tie["max_import"])
    average = np.array(tie["buy"]) + tie["quadratic"] * imports.clip(0)
    assert free.sum() > 24
    assert result.prices["price"].to_numpy()[free] == pytest.approx(average[free], rel=1e-3)
