"""Voltages, losses and bus prices against values worked out on paper or by a plain sweep."""

from math import sqrt

import numpy as np
import pytest
from network.feeders import column, line, networked, sweep
from pytest import approx
from support import agent, assert_balanced, home, load, paid_by, power_of, pv, utility

import gridbazaar

both_modes = pytest.mark.parametrize("mode", ["central", "mesa"])


def cleared(scenario, mode="central"):
    result = gridbazaar.run(scenario, mode)
    assert_balanced(result)
    assert result.tables["ac_check"]["passed"].all()
    return result


def generator(bus, most=50, linear=0.5, **fields):
    return agent(
        "unit", "generator", {"kind": "generator", "max": most, "linear": linear}, bus=bus, **fields
    )


@both_modes
def test_one_resistance_gives_the_voltage_losses_and_price_of_the_quadratic(mode):
    # V·(400 − V)/0.2 = 20 kW, and one more watt at b takes 400/root watts at a.
    root = sqrt(400**2 - 4 * 0.2 * 20e3)
    volts = (400 + root) / 2
    losses = 20 * (400 - volts) / volts
    result = cleared(networked(utility(0.2), home("h", load(20), bus="b")), mode)
    assert column(result, "buses", "voltage") == approx([1, volts / 400], abs=1e-6)
    assert column(result, "lines", "loss") == approx([losses], rel=1e-4)
    assert power_of(result, "operator", "network") == approx([losses], rel=1e-3)
    assert column(result, "bus_prices", "price") == approx([0.2, 0.2 * 400 / root], rel=1e-3)
    assert result.total_cost == approx(0.2 * (20 + losses), rel=1e-5)
    rent = 0.2 * (20 * 400 / root - 20 - losses)
    assert paid_by(result)["operator"] == approx(-rent, rel=0.02)


@both_modes
def test_a_full_line_separates_the_prices(mode):
    lines = [line("a", "b", r=0, limit=12)]
    agents = utility(0.2), generator("b", power_factor=1), home("h", load([10, 20]), bus="b")
    result = cleared(networked(*agents, slots=2, lines=lines), mode)
    assert power_of(result, "unit") == approx([0, -8], abs=0.01)
    assert column(result, "bus_prices", "price", bus="b") == approx([0.2, 0.5], rel=2e-3)
    assert column(result, "lines", "loading") == approx([10 / 12, 1], abs=1e-3)
    assert paid_by(result)["operator"] == approx(-12 * 0.3, rel=0.01)


@both_modes
def test_the_lowest_voltage_calls_on_a_dear_generator(mode):
    # At 392 V the line carries 8 V / 0.2 ohm × 392 V = 15.68 kW.
    agents = utility(0.2), generator("b", power_factor=1), home("h", load(20), bus="b")
    result = cleared(networked(*agents, min_voltage=0.98), mode)
    assert power_of(result, "unit") == approx([15.68 - 20], abs=0.01)


@both_modes
def test_the_highest_voltage_curtails_sun_and_burns_nothing(mode):
    # With reactance, the cone alone would lower the voltage by drawing a current that is not there.
    agents = utility(0.2, sell=0.1, max_export=100), home("h", pv(60), bus="b")
    result = cleared(networked(*agents, lines=[line("a", "b", 0.2, 0.3)], max_voltage=1.04), mode)
    [output] = power_of(result, "h")
    voltage, fed = sweep([0.2 + 0.3j], [output])
    assert voltage == approx([1.04], abs=5e-5)
    assert power_of(result, "utility") == approx([-fed.real], abs=2e-3)


@both_modes
@pytest.mark.parametrize("price", [-0.1, 0.0])
def test_losses_stay_real_when_they_cost_nothing_or_pay(mode, price):
    tie = utility([0.2, price], sell=-1)
    result = cleared(networked(tie, home("h", load(20), bus="b"), slots=2), mode)
    assert power_of(result, "utility") == approx([-sweep([0.2], [20])[1].real] * 2, abs=1e-3)


@both_modes
def test_an_overvoltage_that_nobody_can_mend_is_not_called_feasible(mode):
    agents = utility(0.2, max_export=100), home("h", load(-40), bus="b")
    scenario = networked(*agents, lines=[line("a", "b", 0.2, 0.1)], max_voltage=1.03)
    result = gridbazaar.run(scenario, mode)
    assert result.status == "infeasible"
    assert "bus b" in result.summary["reason"]
    assert "surplus" in result.summary["reason"]


def test_reactive_power_follows_each_kind_of_load():
    lines = [line("a", "b", 0.05, 0.1), line("c", "b", 0.1, 0.1)]
    result = cleared(
        networked(
            utility(),
            home("lagging", load(8), bus="b"),
            home("leading", load(4), bus="b", power_factor=-0.8),
            home("solar", load(8), pv(10), bus="c"),
            lines=lines,
            buses=["a", "b", {"name": "c", "reactive": 1.5}],
            power_factor=0.8,
        )
    )
    voltage, fed = sweep([0.05 + 0.1j, 0.1 + 0.1j], [12 + 6j - 3j, -2 + 6j + 1.5j])
    assert column(result, "buses", "voltage")[1:] == approx(voltage, abs=1e-6)
    assert column(result, "buses", "reactive") == approx([-fed.imag, 3, 7.5], abs=1e-4)


@pytest.mark.parametrize(("output", "left"), [(4, 9), (20, 0)])
def test_a_generator_supplies_reactive_power_up_to_its_power_factor(output, left):
    unit = generator("b", most=output, linear=0.01)
    result = cleared(
        networked(
            utility(),
            unit,
            home("h", load(16), bus="b", power_factor=0.8),
            home("i", load(9), bus="b"),
        )
    )
    assert column(result, "lines", "reactive") == approx([left], abs=0.01)


def test_compensation_supplies_reactive_power():
    buses = ["a", {"name": "b", "compensation": 5}]
    result = cleared(
        networked(utility(), home("h", load(16), bus="b", power_factor=0.8), buses=buses)
    )
    assert column(result, "lines", "reactive") == approx([7], abs=1e-3)


def test_a_cable_with_no_load_rises_by_its_charging():
    # Half of 0.01 S behind 2 ohms of reactance: V = 1 / (1 − 2 × 0.005).
    lines = [line("a", "b", 0, 2, b=1e4)]
    result = cleared(networked(utility(), home("h", load(1), bus="a"), lines=lines))
    assert column(result, "buses", "voltage") == approx([1, 1 / 0.99], abs=1e-6)


def test_a_transformer_wound_above_the_nominal_voltage():
    windings = {"rating": 100, "impedance": 5, "resistance": 3, "to_kv": 0.42}
    result = cleared(
        networked(
            utility(),
            home("h", load(50), bus="b"),
            lines=[],
            buses=[{"name": "a", "kv": 10}, "b"],
            transformers=[{"from": "a", "to": "b", **windings}],
        )
    )
    voltage, fed = sweep([(0.03 + 0.04j) * 420**2 / 100e3], [50], volts=420)
    assert column(result, "buses", "voltage", bus="b") == approx(voltage * 1.05, abs=1e-6)
    assert column(result, "lines", "loading") == approx([abs(fed) / 100], abs=1e-6)


def test_megawatts_give_the_same_flow():
    scenario = networked(utility(200), home("h", load(0.02), bus="b")) | {"units": {"power": "MW"}}
    voltage, fed = sweep([0.2], [20])
    result = cleared(scenario)
    assert column(result, "buses", "voltage", bus="b") == approx(voltage, abs=1e-6)
    assert result.total_cost == approx(0.2 * fed.real, rel=1e-5)


def test_a_group_is_dealt_over_its_buses():
    homes = home("h", load(1), count=5, bus=["b", "c"])
    result = cleared(networked(utility(), homes, lines=[line("a", "b"), line("a", "c")]))
    assert column(result, "buses", "power")[1:] == approx([3, 2])


def test_the_bundled_feeder_is_congested_and_the_market_finds_the_optimum():
    market, central = cleared("feeder", "mesa"), cleared("feeder")
    assert market.total_cost == approx(central.total_cost, rel=5e-3)
    assert np.nanmax(column(market, "lines", "loading")) == approx(1, abs=1e-3)
