"""Whole choices: start times, spans and on/off states."""

import itertools

import numpy as np
import pytest
from support import agent, assert_balanced, home, load, power_of, scenario, utility

import gridbazaar

both_modes = pytest.mark.parametrize("mode", ["mesa", "central"])


def washer(**fields):
    run = {"power": 2, "hours": 1, "window": ["00:00", "04:00"], "preferred": "00:00"}
    return {"kind": "uninterruptible", **run, **fields}


def pump(**fields):
    need = {"energy": 2, "max_power": 1, "window": ["00:00", "04:00"]}
    return {"kind": "interruptible", **need, **fields}


def unit(name, **fields):
    return agent(name, "generator", {"kind": "generator", "can_stop": True, **fields})


@both_modes
@pytest.mark.parametrize(
    ("alpha", "power", "cost"),
    [(0.1, [0, 0, 2, 2], 0.4 + 0.2), (0.9, [2, 2, 0, 0], 1.8)],
)
def test_a_run_moves_only_if_the_saving_is_worth_the_shift(mode, alpha, power, cost):
    market = scenario(utility([0.5, 0.4, 0.1, 0.1]), home("h", washer(hours=2, alpha=alpha)))
    result = gridbazaar.run(market, mode)
    assert power_of(result, "h") == pytest.approx(power, abs=1e-6)
    assert result.total_cost == pytest.approx(cost, abs=1e-5)


def test_a_run_may_end_inside_a_slot():
    market = scenario(utility([0.5, 0.1, 0.2, 0.5]), home("h", washer(hours=1.5)))
    assert power_of(gridbazaar.run(market), "h") == pytest.approx([0, 2, 1, 0], abs=1e-6)


def test_a_window_may_span_midnight():
    night = washer(window=["22:00", "02:00"], preferred="23:00", alpha=0.01)
    prices = [0.3, 0.1] + [0.01] * 20 + [0.3, 0.3]
    result = gridbazaar.run(scenario(utility(prices), home("h", night), slots=24))
    assert np.flatnonzero(power_of(result, "h") > 1).tolist() == [1]
    assert result.total_cost == pytest.approx(0.2 + 2 * 0.01, abs=1e-5)


@both_modes
@pytest.mark.parametrize(
    ("alpha", "power", "cost"),
    [(0.01, [1, 0, 0, 1], 0.2 + 2 * 0.01), (0.5, [1, 1, 0, 0], 0.4)],
)
def test_a_task_pauses_only_if_the_saving_is_worth_the_longer_span(mode, alpha, power, cost):
    market = scenario(utility([0.1, 0.3, 0.4, 0.1]), home("h", pump(alpha=alpha)))
    result = gridbazaar.run(market, mode)
    assert power_of(result, "h") == pytest.approx(power, abs=1e-4)
    assert result.total_cost == pytest.approx(cost, abs=1e-4)


@both_modes
def test_like_appliances_spread_over_the_slots(mode):
    market = scenario(utility(0.1, quadratic=0.01), home("h", washer(), count=40))
    result = gridbazaar.run(market, mode)
    assert_balanced(result)
    assert -power_of(result, "utility") == pytest.approx([20] * 4, abs=2.01)


@both_modes
@pytest.mark.parametrize("seed", range(4))
def test_whole_runs_are_fitted_under_a_tight_limit(mode, seed):
    tie = utility([0.1, 0.2, 0.3, 0.4], max_import=3)
    result = gridbazaar.run({**scenario(tie, home("h", washer(), count=3)), "seed": seed}, mode)
    assert_balanced(result)
    assert sorted(-power_of(result, "utility")) == pytest.approx([0, 2, 2, 2], abs=1e-5)


@both_modes
def test_runs_that_fit_only_in_fractions_do_not_clear(mode):
    market = scenario(utility(max_import=3), home("h", washer(), count=5))
    result = gridbazaar.run(market, mode)
    assert not result.converged
    assert "no whole start times" in result.summary["reason"]
    assert result.schedules.empty


UNITS = [
    {"min": 20, "max": 60, "linear": 10, "quadratic": 0.02, "fixed": 150},
    {"min": 10, "max": 40, "linear": 14, "quadratic": 0.05, "fixed": 40},
    {"min": 2, "max": 25, "linear": 22, "quadratic": 0.01, "fixed": 5},
]
DEMAND = [8, 25, 64, 110]


def cheapest_by_enumeration(demand):
    """Every set of units, each dispatched by bisection on the marginal cost."""
    costs = []
    for on in itertools.chain(*(itertools.combinations(UNITS, size) for size in (1, 2, 3))):
        least, most, linear, quadratic, fixed = np.array([list(u.values()) for u in on]).T
        low, high = 0, 100
        for _ in range(60):
            output = np.clip(((low + high) / 2 - linear) / (2 * quadratic), least, most)
            low, high = (
                ((low + high) / 2, high) if output.sum() < demand else (low, (low + high) / 2)
            )
        if output.sum() == pytest.approx(demand):
            costs.append((quadratic * output**2 + linear * output + fixed).sum())
    return min(costs)


@pytest.fixture(scope="module")
def fleet():
    return scenario(*(unit(f"g{n}", **u) for n, u in enumerate(UNITS)), home("h", load(DEMAND)))


def test_central_commits_units_exactly(fleet):
    result = gridbazaar.run(fleet, "central")
    assert result.total_cost == pytest.approx(sum(map(cheapest_by_enumeration, DEMAND)), rel=1e-6)
    assert result.summary["choices_proven"]
    assert result.summary["bound"] <= result.total_cost + 1e-4


def test_the_market_runs_each_unit_at_zero_or_above_its_minimum(fleet):
    result = gridbazaar.run(fleet)
    assert_balanced(result)
    for number, limits in enumerate(UNITS):
        output = -power_of(result, f"g{number}")
        assert ((abs(output) < 1e-5) | (output > limits["min"] - 1e-5)).all()
    assert result.total_cost >= sum(map(cheapest_by_enumeration, DEMAND)) - 1e-3


@both_modes
def test_a_unit_in_an_outage_trips_whatever_its_ramp_and_costs_nothing(mode):
    fields = {"max": 10, "min": 4, "linear": 0.1, "fixed": 1, "ramp_up": 2, "ramp_down": 2}
    engine = unit("g", **fields, can_stop=False, available=[1, 0, 1, 1])
    result = gridbazaar.run(scenario(engine, utility(1), home("h", load(10))), mode)
    assert -power_of(result, "g") == pytest.approx([10, 0, 4, 6], abs=1e-2)
    assert result.total_cost == pytest.approx(2 + 3 + 20, rel=1e-3)
