"""Small markets whose optimum can be checked on paper."""

import numpy as np
import pytest
from support import (
    agent,
    assert_balanced,
    battery,
    home,
    load,
    paid_by,
    power_of,
    pv,
    scenario,
    utility,
)

import gridbazaar

pytestmark = pytest.mark.parametrize("mode", ["mesa", "central"])


def cleared(market, mode):
    result = gridbazaar.run(market, mode)
    assert_balanced(result)
    return result


def stored(result, name):
    states = result.tables["states"]
    return states[(states["agent"] == name) & (states["state"] == "energy")]["value"].to_numpy()


def test_the_price_is_the_marginal_cost(mode):
    result = cleared(scenario(utility(0.2, quadratic=0.01), home("h", load([1, 2, 3, 4]))), mode)
    assert list(result.prices["price"]) == pytest.approx([0.22, 0.24, 0.26, 0.28], rel=1e-3)
    assert result.total_cost == pytest.approx(0.2 * 10 + 0.01 * 30)
    assert paid_by(result)["h"] == pytest.approx(2.6, rel=1e-3)


def test_a_battery_buys_its_losses_too(mode):
    store = battery(charge_efficiency=0.8, discharge_efficiency=0.5, wear=0.1)
    result = cleared(scenario(utility([0.1, 1.0]), home("h", load([0, 1]), store), slots=2), mode)
    assert power_of(result, "h", "battery") == pytest.approx([2.5, -1], abs=2e-3)
    assert result.total_cost == pytest.approx(0.25 + 0.1, rel=2e-3)


def test_a_flexible_load_stops_where_discomfort_meets_the_price(mode):
    # The marginal discomfort is 2·alpha·theta·(nominal/p)³, which is 0.8 at half of nominal.
    comfort = {"nominal": 2, "min": 0.5, "max": 3, "alpha": 0.5, "theta": 0.1, "gamma": -2}
    market = scenario(utility([0.8, 0.1]), home("h", {"kind": "flexible_load", **comfort}), slots=2)
    result = cleared(market, mode)
    assert power_of(result, "h") == pytest.approx([1, 2], rel=2e-3)
    assert result.total_cost == pytest.approx(0.8 + 0.2 + 0.1 * (4 - 1), rel=1e-4)


def test_four_kilowatts_for_four_quarter_hours_are_four_kilowatt_hours(mode):
    result = cleared(scenario(utility(1), home("h", load(4)), step="15min"), mode)
    assert result.total_cost == pytest.approx(4, rel=1e-6)


@pytest.mark.parametrize("minutes", [15, 30, 60])
def test_a_flat_day_costs_the_same_at_any_step(mode, minutes):
    agents = utility(0.2, quadratic=0.01, fixed=0.5), home("h", load(2))
    result = cleared(scenario(*agents, step=f"{minutes}min", slots=24 * 60 // minutes), mode)
    assert result.total_cost == pytest.approx(24 * (0.4 + 0.04 + 0.5), rel=1e-6)


@pytest.mark.parametrize("minutes", [15, 30, 60])
def test_an_idle_battery_leaks_the_same_at_any_step(mode, minutes):
    idle = home("h", load(1), battery(power=0, initial=8, final=0, leakage=0.1))
    result = cleared(scenario(utility(), idle, step=f"{minutes}min", slots=240 // minutes), mode)
    assert stored(result, "h")[-1] == pytest.approx(8 * 0.9**4, rel=1e-6)


def test_a_full_battery_does_not_burn_energy_at_a_negative_price(mode):
    full = battery(initial=10, charge_efficiency=0.9, discharge_efficiency=0.9)
    result = cleared(scenario(utility(-0.1), home("h", load(1), full)), mode)
    power = power_of(result, "h", "battery")
    one_way = 10 + np.cumsum(np.where(power > 0, 0.9 * power, power / 0.9))
    assert stored(result, "h") == pytest.approx(one_way, abs=1e-5)
    assert one_way.max() <= 10 + 1e-5


def test_pv_is_curtailed_at_a_negative_export_price(mode):
    result = cleared(scenario(utility(sell=-0.05, max_export=10), home("h", load(1), pv(5))), mode)
    assert power_of(result, "h", "pv") == pytest.approx([-1] * 4, abs=1e-3)


def test_a_battery_just_under_its_minimum_charges_up_to_it(mode):
    result = cleared(scenario(utility(), home("h", battery(initial=0.99, min_energy=1))), mode)
    assert stored(result, "h").min() >= 1 - 1e-6
    assert result.total_cost == pytest.approx(0.2 * 0.01, rel=1e-2)


@pytest.mark.parametrize("order", [range(10), [3, 9, 0, 7, 1, 8, 2, 6, 4, 5]])
def test_identical_sellers_share_equally(mode, order):
    engine = {"kind": "generator", "max": 1, "linear": 0.3}
    sellers = [agent(f"seller-{number}", "generator", engine) for number in order]
    result = cleared(scenario(*sellers, home("h", load(5))), mode)
    for number in order:
        assert power_of(result, f"seller-{number}") == pytest.approx([-0.5] * 4, abs=1e-6)


def test_a_second_run_obeys_a_changed_limit(mode):
    for limit in (5, 2):
        store = home("h", load([0, 5]), battery(power=limit))
        result = cleared(scenario(utility([0.1, 1]), store, slots=2), mode)
        assert power_of(result, "h", "battery") == pytest.approx([limit, -limit], abs=2e-3)


def test_a_limit_far_beyond_the_demand_does_no_harm(mode):
    tie = utility([0.1, 0.3], max_import=1e6, max_export=1e6, sell=0.05)
    result = cleared(scenario(tie, home("h", load([1, 2]), battery()), slots=2), mode)
    assert result.total_cost == pytest.approx(0.3, rel=1e-3)


def test_a_self_sufficient_street_trades_nothing(mode):
    result = cleared(scenario(utility(), home("h", load(1), pv(2))), mode)
    assert result.total_cost == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("owner", ["operator", "generator"])
def test_nobody_sheds_load_to_close_the_last_gap(mode, owner):
    shedding = {"kind": "curtailment", "max": 100, "incentive": 1000}
    engine = {"kind": "generator", "max": 4, "linear": 0.1, "quadratic": 0.01}
    house = home("h", load([1, 5, 2, 6]), battery(wear=0.2))
    result = cleared(scenario(agent("plant", owner, engine, shedding), house), mode)
    # The battery covers 1 and 2 above the limit, and the charging evens out the other two slots.
    assert result.total_cost == pytest.approx(1.4 + 0.01 * (9 + 16 + 9 + 16) + 0.6, rel=1e-3)


def test_the_operator_can_own_everything(mode):
    devices = load([1, 2, 3, 4]), {"kind": "generator", "max": 5, "linear": 2}
    result = cleared(scenario(agent("operator", "operator", *devices)), mode)
    assert result.total_cost == pytest.approx(20, rel=1e-5)
    assert list(result.prices["price"]) == pytest.approx([2] * 4, rel=1e-3)
