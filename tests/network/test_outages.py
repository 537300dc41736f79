"""A part that is cut off runs as an island, or sheds its load."""

import pytest
from network.feeders import column, line, networked, sweep
from pytest import approx
from support import agent, assert_balanced, battery, home, load, paid_by, power_of, pv, utility

import gridbazaar
from gridbazaar.scenario.network.connections import reconnected

both_modes = pytest.mark.parametrize("mode", ["central", "mesa"])
CHAIN = [line("a", "b", 0.1, 0.05), line("b", "c", 0.2, 0.1)]
CUT = [{"line": "a-b", "slots": [1]}]


def generator(most, **fields):
    unit = {"kind": "generator", "max": most, "linear": 0.5, **fields}
    return agent("unit", "generator", unit, bus="b")


def cut_off(*agents, **network):
    return networked(utility(), *agents, slots=2, **{"lines": CHAIN, "outages": CUT, **network})


@both_modes
def test_a_generator_carries_its_island_with_the_losses(mode):
    scenario = cut_off(generator(30), home("h", load(10), bus="c", power_factor=0.9))
    result = gridbazaar.run(scenario, mode)
    assert_balanced(result)
    voltage, fed = sweep([0.2 + 0.1j], [10 + 4.84322j])
    assert power_of(result, "unit") == approx([0, -fed.real], abs=2e-3)
    assert column(result, "buses", "voltage", slot=1) == approx([1, 1, *voltage], abs=1e-5)
    assert list(column(result, "buses", "state", slot=1)) == ["grid", "island", "island"]
    assert list(column(result, "lines", "live", slot=1)) == [False, True]


@both_modes
def test_a_part_with_no_source_sheds_and_pays_only_for_what_it_got(mode):
    result = gridbazaar.run(cut_off(home("h", load(10), bus="c"), lost_load=4), mode)
    assert_balanced(result)
    assert power_of(result, "h", "shed") == approx([0, -10], abs=1e-4)
    assert list(column(result, "buses", "state", slot=1)) == ["grid", "dead", "dead"]
    bought = sweep([0.3 + 0.15j], [10])[1].real
    assert result.total_cost == approx(0.2 * bought + 40, rel=1e-4)
    assert paid_by(result)["h"] < 3


@both_modes
def test_an_island_sheds_what_its_generator_cannot_carry(mode):
    scenario = cut_off(generator(6), home("h", load(10), bus="b"), lost_load=4)
    result = gridbazaar.run(scenario, mode)
    assert power_of(result, "h", "shed") == approx([0, -4], abs=2e-3)
    assert column(result, "bus_prices", "price", bus="b", slot=1) == approx([4], rel=2e-3)


def test_an_island_is_limited_by_its_reactive_power():
    # A battery of 8 kW gives 6 kvar, which is 4.5 kW of load at a power factor of 0.6.
    store = agent("store", "storage", battery(20, 8, initial=20, final=0), bus="c")
    scenario = cut_off(store, home("h", load(8), bus="c", power_factor=0.6), lost_load=4)
    assert power_of(gridbazaar.run(scenario, "central"), "h", "shed")[1] == approx(-3.5, abs=1e-3)


@both_modes
def test_without_shedding_the_dead_bus_is_named(mode):
    result = gridbazaar.run(cut_off(home("h", load(10), bus="c")), mode)
    assert result.status == "infeasible"
    assert "bus c cannot balance in slot 1" in result.summary["reason"]


@both_modes
def test_losing_the_grid_starts_a_generator(mode):
    unit = generator(30, min=2, fixed=1, can_stop=True)
    agents = utility(max_import=[100, 0]), unit, home("h", load(10), bus="c")
    result = gridbazaar.run(networked(*agents, slots=2, lines=CHAIN), mode)
    assert power_of(result, "unit") == approx([0, -sweep([0.2 + 0.1j], [10])[1].real], abs=2e-3)
    assert set(column(result, "buses", "state", slot=1)) == {"island"}


def test_a_solar_home_in_a_weak_island_can_shed_at_night():
    dwelling = home("h", load(10), pv([5, 0]), bus="b", power_factor=0.8)
    result = gridbazaar.run(cut_off(generator(2), dwelling, lost_load=4), "central")
    assert power_of(result, "h", "shed") == approx([0, -8], abs=1e-4)


def test_an_empty_bus_that_is_cut_off_does_not_hold_up_the_market():
    lines = [line("a", "b"), line("a", "empty")]
    agents = utility(200, max_import=0.1), home("h", load(0.005), bus="b")
    outages = [{"line": "a-empty", "slots": [1]}]
    scenario = networked(*agents, slots=2, lines=lines, outages=outages, lost_load=3000)
    assert_balanced(gridbazaar.run(scenario | {"units": {"power": "MW"}}))


def test_a_tie_line_takes_over():
    outages = [*CUT, {"line": "a-c", "slots": [0]}]
    lines = [*CHAIN, line("a", "c", 0.3, 0)]
    scenario = cut_off(home("h", load(10), bus="b"), lines=lines, outages=outages)
    fed = [-sweep([impedance], [10])[1].real for impedance in (0.1 + 0.05j, 0.5 + 0.1j)]
    assert power_of(gridbazaar.run(scenario, "central"), "utility") == approx(fed, abs=1e-5)


def test_outages_count_their_slots_over_all_days():
    outages = [{"line": "a-b", "slots": [5]}]
    scenario = cut_off(home("h", load(10), bus="c"), lost_load=4, outages=outages)
    result = gridbazaar.run(scenario | {"time": {"step": "6h", "days": 2}}, "central")
    assert power_of(result, "h", "shed") == approx([0, 0, 0, 0, 0, -10, 0, 0], abs=1e-5)
    assert list(column(result, "lines", "live", line="a-b")) == [s != 5 for s in range(8)]


def test_a_loaded_scenario_takes_further_outages():
    agents = generator(6), home("h", load(10), bus="b")
    loaded = gridbazaar.load_scenario(cut_off(*agents, lost_load=4))
    result = gridbazaar.run(reconnected(loaded, outages={"a-b": [0]}), "central")
    assert power_of(result, "h", "shed") == approx([-4, -4], abs=1e-5)
