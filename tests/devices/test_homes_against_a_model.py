"""Cars, heat pumps, tanks and shared limits: against an independent model, and their cvxpy form."""

from itertools import chain

import cvxpy as cp
import numpy as np
import pytest
from home_model import KINDS, least_cost, modelled, random_device, random_home
from support import agent, assert_balanced, power_of, scenario, utility

import gridbazaar
from gridbazaar.protocols.messages import ENERGY, Quote
from gridbazaar.solvers.compiled.response import CompiledResponse
from gridbazaar.solvers.conic import GeneralResponse
from gridbazaar.solvers.own_choices import commit
from gridbazaar.solvers.relaxing_needs import within_limits

STEPS = {"15min": 0.25, "1h": 1.0}


def case(kind, step, seed):
    """One device beside a small load, or a home with everything."""
    rng, hours = np.random.default_rng(seed), STEPS[step]
    slots = round(24 / hours)
    buy = np.repeat(rng.uniform(0.1, 0.45, 24), slots // 24)
    if kind == "everything":
        return random_home(rng, hours, slots), buy
    return {"devices": [random_device(k, rng, hours, slots) for k in (kind, "fixed_load")]}, buy


def market(homes, buy, step, **tie):
    agents = [{"name": f"h{n}", "kind": "household", **home} for n, home in enumerate(homes)]
    grid = utility(buy.tolist(), sell=(0.5 * buy).tolist(), max_export=100, **tie)
    return scenario(grid, *agents, slots=len(buy), step=step)


def excess(kind, step, seed, mode="mesa"):
    home, buy = case(kind, step, seed)
    result = gridbazaar.run(market([home], buy, step), mode)
    assert_balanced(result)
    assert "unmet" not in result.tables
    return result.total_cost / least_cost([home], buy, 0.5 * buy, STEPS[step]) - 1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("kind", [*KINDS, "everything"])
def test_the_market_finds_the_least_cost(kind, step, seed):
    assert abs(excess(kind, step, seed)) < 1e-3


def test_central_obeys_the_shared_limits_too():
    assert abs(excess("everything", "1h", 0, "central")) < 1e-6


def with_least_power(seed, count, step="1h"):
    homes = [case("ev", step, 100 * seed + place)[0] for place in range(count)]
    for home in homes:
        home["devices"][0] |= {
            "min_charge": min(4.14, home["devices"][0]["max_charge"]),
            "max_discharge": 0,
        }
    return homes, case("ev", step, seed)[1]


@pytest.mark.parametrize("mode", ["mesa", "central"])
def test_cars_keep_their_least_power_at_about_the_least_cost(mode):
    homes, buy = with_least_power(1, 3)
    result = gridbazaar.run(market(homes, buy, "1h", max_import=14), mode)
    assert_balanced(result)
    for place, home in enumerate(homes):
        power = power_of(result, f"h{place}", "ev")
        assert ((np.abs(power) < 1e-6) | (power > home["devices"][0]["min_charge"] - 1e-6)).all()
    best = least_cost(homes, buy, 0.5 * buy, 1, max_import=14, whole=True)
    assert result.total_cost == pytest.approx(best, rel=0.01)


def strained(seed):
    """Any few of a home's devices, often too weak for their needs, under odd quotes."""
    rng = np.random.default_rng(seed)
    step = ("1h", "15min")[seed % 4 == 3]
    home, buy = case("everything", step, seed)
    car, pump, tank, *rest = home["devices"]
    car |= {
        "max_charge": rng.choice([0.4, 7]),
        "min_charge": rng.choice([0, 0.3]),
        "leakage": rng.choice([0, 0.01]),
    }
    car["trips"][0]["away"][0] += rng.random()
    pump |= {"max_power": rng.choice([0.5, 4]), "gains": rng.choice([0, 0, 7])}
    tank["max_power"] = rng.choice([0.05, 0.3, 2])
    home["devices"] = [device for device in (car, pump, tank) if rng.random() < 0.6] or [car]
    if rng.random() < 0.6:
        home["devices"] += rest
        home["connection"]["max_import"] = rng.choice([1.6, 4, 9])
    else:
        home = {"devices": home["devices"]}
    whole = gridbazaar.load_scenario(market([home], buy, step))
    horizon = whole.setting.horizon()
    terms = {
        "price": rng.uniform(rng.choice([-0.3, 0.05]), 0.5, len(buy)),
        "anchor": rng.uniform(-3, 5, len(buy)),
        "stiffness": horizon.full(rng.choice([0.005, 0.05, 1])),
    }
    quote = Quote(run="", day=0, round=1, agent="h0", **terms)
    return within_limits(whole.agents[1].devices, horizon), horizon, quote


def assert_agrees(devices, horizon, quote):
    compiled, general = CompiledResponse(devices, horizon), GeneralResponse(devices, horizon, quote)
    power = compiled.solve(quote)
    assert power is not None, "the compiled solver gave up"
    assert power == pytest.approx(general.solve(quote)[ENERGY], abs=2e-3)
    plans = compiled.plans()
    assert sum(plan.power for plan in plans) == pytest.approx(power, abs=1e-8)
    for plan, reference in zip(plans, general.plans(), strict=True):
        assert plan.states.keys() == reference.states.keys() - {"_on", "_full"}
    return plans


@pytest.mark.parametrize("seed", range(24))
def test_the_compiled_form_matches_the_cvxpy_form_before_and_after_whole_choices(seed):
    devices, horizon, quote = strained(seed)
    plans = assert_agrees(devices, horizon, quote)
    decided = commit(devices, plans, horizon, quote.price, 0.3)
    assert_agrees(within_limits(decided, horizon), horizon, quote)


@pytest.mark.parametrize("seed", range(3))
def test_an_on_off_unit_is_planned_around_air_conditioners(seed):
    rng, slots = np.random.default_rng(seed), 12
    cooler = {"kind": "heat_pump", "cooling": True, "cop": 3.2, "max_power": 3, "gains": 0.3}
    cooler |= {"initial": 21, "min": 20, "max": 23, "outdoor": rng.uniform(27, 35, slots).tolist()}
    homes = [
        {"devices": [cooler | {"heat_loss": loss, "heat_capacity": rng.uniform(3, 8)}]}
        for loss in (0.15, 0.2, 0.3)
    ]
    nets, _, rules = zip(*(modelled(owned, 1, slots) for owned in homes), strict=True)
    on, output = cp.Variable(slots, boolean=True), sum(nets)
    running = [output <= 8 * on, output >= on, *chain(*rules)]
    best = cp.Problem(cp.Minimize(cp.sum(0.3 * output + on)), running).solve(cp.HIGHS)

    unit = {"kind": "generator", "can_stop": True, "max": 8, "min": 1, "linear": 0.3, "fixed": 1}
    agents = [agent(f"h{at}", "household", *owned["devices"]) for at, owned in enumerate(homes)]
    result = gridbazaar.run(scenario(agent("diesel", "generator", unit), *agents, slots=slots))
    assert result.total_cost == pytest.approx(best, rel=3e-3)
    assert result.summary["gap"] < 0.01
