"""Stores where supply is short. Each day is one slot, so the least cost can be worked by hand."""

import pytest
from support import agent, battery, home, load, pv, scenario

import gridbazaar

MODES = ["mesa", "processes", "central"]
SHED = {"kind": "curtailment", "max": 1, "incentive": 5}
UNIT = agent("supplier", "generator", {"kind": "generator", "max": 1.5, "linear": 0.1})
TIE = agent("supplier", "utility", {"kind": "grid", "buy": 0.1, "max_import": 1.5})


def cost(*agents, days, mode="mesa"):
    result = gridbazaar.run(scenario(*agents, time={"step": "24h", "days": days}), mode)
    assert result.converged, result.summary["reason"]
    return result.total_cost


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("supplier", [UNIT, TIE], ids=["generator", "tie"])
def test_a_small_supplier_starts_in_time_to_reach_final(supplier, mode):
    # It has 12 kWh to spare each day, so 42 kWh take it four days, and nothing need be shed.
    village = home("village", load(1), battery(100, 5, initial=0, final=42), SHED)
    assert cost(village, supplier, days=5, mode=mode) == pytest.approx(0.1 * (120 + 42), rel=1e-3)


@pytest.mark.parametrize("mode", MODES)
def test_an_island_with_no_generator_sheds_in_time_to_reach_final(mode):
    # The sun gives half of the week's 168 kWh, and the battery must end as it began.
    village = home("village", load(1), pv(0.5), battery(100, 5, initial=48), SHED)
    assert cost(village, days=7, mode=mode) == pytest.approx(5 * 84, rel=1e-3)


def test_no_fuel_is_burnt_to_fill_a_store_that_the_sun_will_fill():
    village = home("village", load(1), pv(1.5), battery(100, 5, initial=0, final=42), SHED)
    assert cost(village, UNIT, days=5) == pytest.approx(0, abs=1e-3)
