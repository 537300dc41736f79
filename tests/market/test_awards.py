"""Whole choices made from offers. Expected values are worked by hand, or by the survey's MILP."""

import importlib

import cvxpy as cp
import numpy as np
import pytest
from support import (
    ROOT,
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
from gridbazaar.agents.validation import flaw_in_offer
from gridbazaar.protocols.offers import Band, Run

both_modes = pytest.mark.parametrize("mode", ["mesa", "central"])


@pytest.fixture
def survey(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("survey")


def diesel(**fields):
    unit = {"kind": "generator", "can_stop": True, "max": 10, "min": 3, "linear": 0.3, "fixed": 2}
    return agent("diesel", "generator", unit | fields)


def island(**fields):
    """One hour at 8 kW serves all four, for 2 + 8 × 0.3."""
    return scenario(diesel(), home("h", load(2), battery(12, 6, initial=6), **fields))


def run_of(power, hours, window, preferred, **fields):
    timing = {"hours": hours, "window": window, "preferred": preferred}
    return {"kind": "uninterruptible", "power": power, **timing, **fields}


@pytest.mark.parametrize("mode", ["mesa", "central", "processes"])
def test_a_unit_runs_once_for_the_battery_and_its_loss_is_made_good(mode):
    result = gridbazaar.run(island(), mode)
    assert_balanced(result)
    assert sorted(-power_of(result, "diesel")) == pytest.approx([0, 0, 0, 8], abs=1e-4)
    assert result.total_cost == pytest.approx(4.4, abs=1e-4)
    assert result.summary["bound"] == pytest.approx(4.4, abs=0.01)
    assert result.summary["gap"] < 0.003
    assert paid_by(result)["diesel"] <= -4.4 + 1e-4


@both_modes
def test_consumers_share_the_uplift_by_their_energy(mode):
    homes = home("small", load(1)), home("large", load(4))
    bills = gridbazaar.run(scenario(diesel(), *homes), mode).bills.set_index("agent")
    assert bills["uplift"][["diesel", "small", "large"]].tolist() == pytest.approx(
        [-8, 1.6, 6.4], abs=0.01
    )


@both_modes
def test_a_unit_that_would_lose_stays_off(mode):
    tie = utility(0.3, sell=0.05, max_export=50)
    market = scenario(tie, home("h", load(1)), diesel(min=4, linear=0.2, fixed=0.5), slots=2)
    assert gridbazaar.run(market, mode).total_cost == pytest.approx(0.6, abs=1e-5)


@both_modes
def test_two_runs_take_turns_under_a_fuse(mode):
    runs = [run_of(3, 2, "00:00-08:00", "02:00", name=name) for name in "ab"]
    tie = utility([0.3, 0.3, 0.1, 0.1, 0.1, 0.1, 0.3, 0.3], max_import=5.3)
    result = gridbazaar.run(scenario(tie, home("h", *runs), slots=8), mode)
    assert power_of(result, "h") == pytest.approx([0, 0, 3, 3, 3, 3, 0, 0], abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_lone_home_starts_where_it_would_alone(seed):
    owned = pv([1, 2, 2.5, 1.5]), run_of(3, 1, "00:00-04:00", "00:00")
    market = scenario(utility(0.3, sell=0.05, max_export=20), home("h", *owned))
    result = gridbazaar.run(market | {"seed": seed})
    assert result.total_cost == pytest.approx(0.5 * 0.3 - 4.5 * 0.05, abs=1e-4)


def test_a_task_across_midnight_takes_the_two_cheap_hours():
    task = {"kind": "interruptible", "energy": 4, "max_power": 2, "window": "22:00-03:00"}
    buy = [0.1 if slot in (22, 26) else 1.0 for slot in range(48)]
    market = scenario(utility(buy), home("h", task | {"alpha": 0.05}))
    power = power_of(gridbazaar.run(market | {"time": {"step": "1h", "days": 2}}), "h")
    assert power[22:27] == pytest.approx([2, 0, 0, 0, 2], abs=0.03)


@both_modes
def test_a_full_battery_cycles_at_a_negative_price(mode):
    store = battery(10, 3, initial=10, charge_efficiency=0.9, discharge_efficiency=0.9)
    tie = utility(-0.1, sell=-0.1, max_export=20)
    result = gridbazaar.run(scenario(tie, home("h", load(1), store)), mode)
    assert result.total_cost == pytest.approx(-0.1 * (4 + 2 * (3 - 2.43)), abs=1e-4)


@both_modes
def test_a_meter_goes_one_way_where_selling_pays_more_than_buying(mode):
    tie = utility(0.07, sell=0.15, max_export=5)
    result = gridbazaar.run(scenario(tie, home("h", load(1), battery(3, 3)), slots=2), mode)
    assert power_of(result, "h") == pytest.approx([4, -2], abs=1e-3)
    assert result.total_cost == pytest.approx(4 * 0.07 - 2 * 0.15, abs=1e-4)


@both_modes
def test_the_award_keeps_to_an_inverters_limit(mode):
    """The battery gives only 1 of the 2 kW, so the unit can never stop."""
    limited = island(inverter={"max": 1, "devices": ["battery"]})
    limited["agents"][0] = diesel(min=1)
    assert gridbazaar.run(limited, mode).total_cost == pytest.approx(4 * 2 + 8 * 0.3, abs=1e-3)


def test_an_agent_that_makes_no_offer_still_trades(monkeypatch):
    """An agent of the first release ignores the request, and rounds its own choices."""
    monkeypatch.setattr(
        "gridbazaar.solvers.agent_problem.AgentProblem.offer", lambda *_, **__: None
    )
    result = gridbazaar.run(island())
    assert_balanced(result)
    assert result.summary["bound"] <= 4.4 + 1e-6
    assert result.total_cost > 4.5
    assert any("gap of" in warning for warning in result.summary["warnings"])


def test_a_convex_market_is_proven_by_its_own_prices():
    result = gridbazaar.run(scenario(utility([0.1, 0.4]), home("h", load(2), battery()), slots=2))
    assert 0.4 - 1e-3 < result.summary["bound"] <= 0.4 + 1e-9
    assert not result.summary["warnings"]


@pytest.mark.parametrize(("power", "money"), [(1e6, 1e-4), (1e-4, 1e4)])
def test_central_gives_one_answer_at_any_scale(power, money):
    store = battery(5 * power, 2 * power, charge_efficiency=0.8)
    tie = utility([money, 3 * money], max_import=20 * power)
    result = gridbazaar.run(scenario(tie, home("h", load(power), store), slots=2), "central")
    assert result.total_cost == pytest.approx((1 + 1 / 0.8) * power * money, rel=1e-6)
    assert result.prices["price"].tolist() == pytest.approx([money, money / 0.8], rel=1e-5)


@pytest.mark.parametrize("mode", ["mesa", "central"])
@pytest.mark.parametrize("power", [1e-3, 1e3, 1e6])
def test_an_island_costs_the_same_in_any_unit_of_power(power, mode):
    def island(kw):
        def unit(name, size, linear):
            fields = {"max": size * kw, "min": 0.3 * size * kw, "linear": linear / kw}
            rules = {"fixed": 0.05 * size, "start_cost": 2, "min_up": 2, "can_stop": True}
            fields |= {"quadratic": 0.1 / size / kw**2, **rules}
            return agent(name, "generator", {"kind": "generator", **fields})

        demand = kw * (25 + 15 * np.sin(np.arange(24) / 3))
        store = battery(40 * kw, 10 * kw, initial=20 * kw, charge_efficiency=0.9)
        units = unit("small", 20, 0.25), unit("large", 45, 0.3), unit("spare", 30, 0.9)
        return scenario(*units, home("h", load(demand.tolist()), store), slots=24, max_rounds=300)

    in_kilowatts = gridbazaar.run(island(1), "central").total_cost
    assert gridbazaar.run(island(power), mode).total_cost == pytest.approx(in_kilowatts, rel=3e-3)


def test_a_market_commits_a_large_unit_in_small_units_of_power():
    unit = diesel(max=1e7, min=3e6, fixed=2e6)
    market = scenario(unit, home("h", load(2e6), battery(12e6, 6e6, initial=6e6)))
    assert gridbazaar.run(market).total_cost == pytest.approx(4.4e6, rel=1e-4)


@pytest.mark.parametrize("minutes", [15, 60])
@both_modes
def test_start_costs_and_least_times_match_an_independent_model(survey, mode, minutes):
    def hourly(values):
        return np.repeat(values, 60 // minutes).tolist()

    buy = hourly([0.1, 0.9, 0.1, 0.1, 0.1, 0.9, 0.1, 0.9, 0.1, 0.1, 0.1, 0.1])
    unit = diesel(fixed=0.2, start_cost=0.3, min_up=1.5, min_down=2)
    market = scenario(utility(buy), home("h", load(6)), unit, slots=len(buy), step=f"{minutes}min")
    best = survey.Reference(market).solve().cost
    assert gridbazaar.run(market, mode).total_cost == pytest.approx(best, rel=1e-3)


@both_modes
def test_a_least_time_on_and_a_start_carry_over_midnight(mode):
    buy = [9.0 if slot == 23 else 0.1 for slot in range(48)]
    market = scenario(utility(buy), home("h", load(5)), diesel(start_cost=1, min_up=3))
    # In the hours before, the grid is free, so that starting early is dearer than stopping late.
    market["agents"][0] = utility([0.0 if slot < 23 else price for slot, price in enumerate(buy)])
    result = gridbazaar.run(market | {"time": {"step": "1h", "days": 2}}, mode)
    assert np.flatnonzero(power_of(result, "diesel") < -1).tolist() == [23, 24, 25]
    fuel = 1 + 3 * 2 + 0.3 * (5 + 3 + 3)
    assert result.total_cost == pytest.approx(fuel + 0.1 * (24 * 5 - 6), rel=1e-4)


@both_modes
def test_a_generator_runs_through_a_clock_change(mode):
    unit = agent("g", "generator", {"kind": "generator", "max": 5, "linear": 0.1})
    time = {"start": "2026-03-28", "zone": "Europe/Berlin", "step": "1h", "days": 2}
    result = gridbazaar.run(scenario(utility(0.5), unit, home("h", load(3)), time=time), mode)
    assert result.total_cost == pytest.approx(47 * 3 * 0.1, rel=1e-4)


@both_modes
def test_tomorrows_outage_does_not_reset_todays_output(mode):
    fields = {"max": 10, "linear": 0.1, "ramp_up": 1, "ramp_down": 1, "available": [1] * 47 + [0]}
    unit = agent("g", "generator", {"kind": "generator", **fields})
    market = scenario(utility(0.5), unit, home("h", load(10)), time={"step": "1h", "days": 2})
    assert gridbazaar.run(market, mode).total_cost == pytest.approx(47 + 5, rel=1e-4)


class Pump(gridbazaar.Device):
    def formulate(self, horizon):
        power = cp.Variable(horizon.slots)
        return gridbazaar.Formulation(power, [power >= 0, power <= 1], -0.5 * power)


@pytest.mark.parametrize("plug_ins", [[], [Pump()]])
def test_a_run_with_no_gap_names_the_devices_that_made_no_offer(plug_ins):
    market = scenario(diesel(), home("h", load(4), *plug_ins), time={"step": "6h", "days": 2})
    warnings = gridbazaar.run(market).summary["warnings"]
    assert any("no offer from 'h/Pump'" in warning for warning in warnings) == bool(plug_ins)


def test_an_offer_that_makes_no_sense_is_refused():
    zeros, ones = np.zeros(2), np.ones(2)
    assert flaw_in_offer((Band(lower=zeros, upper=ones),), 2, 1e15) is None
    assert "finite" in flaw_in_offer((Band(lower=zeros, upper=ones * np.nan),), 2, 1e15)
    assert "out of range" in flaw_in_offer((Band(lower=ones, upper=zeros),), 2, 1e15)
    never = Run(device="d", profile=ones, starts=zeros, cost=zeros)
    assert "out of range" in flaw_in_offer((never,), 2, 1e15)


def test_a_slice_of_the_survey_is_within_one_percent(survey):
    for family in survey.FAMILIES:
        if "many batteries" not in family:
            trial = survey.trial(family, seed=0)
            assert trial.excess <= 0.01 if trial.is_feasible else trial.status == "infeasible", (
                family
            )
            assert trial.bound_holds, family
