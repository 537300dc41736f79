from itertools import permutations

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from support import agent, battery, gridbazaar, home, load, pv, scenario, utility

from gridbazaar import InputError, load_scenario
from gridbazaar.devices.portfolio import Portfolio
from gridbazaar.studies.heuristics import compare_heuristics
from gridbazaar.studies.swarms import SearchSpace


def generator(name="g", **fields):
    return agent(name, "generator", {"kind": "generator", "max": 10, "linear": 1, **fields})


MIXED = scenario(
    utility(buy=[1, 1, 9, 9, 1, 9], sell=0.5, max_export=5, max_import=12),
    generator(min=1, ramp_up=2, ramp_down=3, initial=1, ramp_to_zero=True, quadratic=0.1, fixed=2),
    generator("out", min=2, ramp_up=1, ramp_down=1, available=[1, 1, 0, 1, 1, 1], fixed=1),
    home(
        "home",
        load(6),
        pv([0, 3, 9, 3, 0, 0]),
        battery(4, 3, initial=2, final=3, leakage=0.05, charge_efficiency=0.9, wear=0.1),
        {"kind": "flexible_load", "nominal": 1, "min": 0.2, "max": 2}
        | {"alpha": 1, "theta": 2, "gamma": -1},
    ),
    slots=6,
    step="30min",
    reserve=4,
)


def cost_by_the_devices_own_models(written, rows):
    """Fails unless every device's formulation can run its schedule."""
    loaded = load_scenario(written)
    devices = [(a.name, device) for a in loaded.agents for device in a.devices]
    parts = [Portfolio([device], loaded.setting.horizon()) for _, device in devices]
    constraints = [constraint for part in parts for constraint in part.constraints]
    for (name, device), part in zip(devices, parts, strict=True):
        power = rows.loc[(rows["agent"] == name) & (rows["device"] == device.name), "power"]
        constraints.append(cp.abs(part.taken["energy"] - power.to_numpy()) <= 1e-7)
    if reserves := [part.taken["reserve"] for part in parts if "reserve" in part.taken]:
        constraints.append(sum(reserves) == 0)
    problem = cp.Problem(cp.Minimize(sum(part.cost for part in parts)), constraints)
    problem.solve(solver=cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    return problem.value * loaded.setting.time.hours


@pytest.mark.parametrize(
    ("written", "repair"),
    [*((w, "in_turn") for w in ("jordehi", "jordehi-dr", "brooks", MIXED)), (MIXED, "shared")],
)
def test_schedules_are_feasible_and_cost_what_is_reported(written, repair):
    tables = compare_heuristics(written, runs=1, particles=60, iterations=15, repair=repair).tables
    summary = tables["heuristics"].set_index("solver")
    assert summary["feasible_runs"].to_dict() == {"PSO": 1, "GWO": 1}
    assert (summary["best"] >= summary["optimum"]).all()
    for solver, rows in tables["schedules"].groupby("solver"):
        assert rows.groupby("slot")["power"].sum().abs().max() < 1e-7
        cost = cost_by_the_devices_own_models(written, rows)
        assert cost == pytest.approx(summary["best"][solver], rel=1e-5)
        progress = tables["progress"][solver]
        assert progress.is_monotonic_decreasing
        assert progress.iloc[-1] < progress.iloc[0]


def test_both_find_an_optimum_inside_the_limits():
    # Equal marginal costs split a load of 9 into 6 and 3, for 54 an hour.
    agents = generator("a", linear=0, quadratic=1), generator("b", linear=0, quadratic=2)
    written = scenario(*agents, home("home", load(9)), slots=2)
    summary = compare_heuristics(written, runs=2, particles=50, iterations=40).tables["heuristics"]
    assert summary["worst"].tolist() == pytest.approx([108, 108], rel=1e-4)


@pytest.mark.parametrize(
    ("repair", "outputs"),
    [("shared", {(5, 5, 5)}), ("in_turn", set(permutations((10, 5, 0))))],
)
def test_how_three_idle_units_close_a_gap(repair, outputs):
    # In turn, every order occurs, although the units' costs differ.
    units = (generator(name, linear=cost) for name, cost in {"a": 1, "b": 2, "c": 3}.items())
    loaded = load_scenario(scenario(*units, home("home", load(15)), slots=1))
    devices = [device for owner in loaded.agents for device in owner.devices]
    population = np.zeros((3, 1, 200))
    space = SearchSpace(devices, loaded.setting.horizon(), repair)
    space.evaluate(population, np.random.default_rng(0))
    assert {tuple(particle) for particle in -population[:, 0].T.round(9)} == outputs


def test_runs_differ_and_follow_the_scenarios_seed():
    def costs(seed):
        study = compare_heuristics(MIXED | {"seed": seed}, runs=2, particles=10, iterations=3)
        return study.tables["runs"]["cost"].tolist()

    assert costs(1) == costs(1)
    assert len({*costs(1), *costs(2)}) == 8


def test_a_swarm_that_all_dies_reports_no_schedule():
    # Only a start at exactly 9 reaches the last slot's load, and no repair looks ahead.
    agents = generator(ramp_up=1), home("home", load([9, 10]), pv([9, 0]))
    tables = compare_heuristics(scenario(*agents, slots=2), particles=1, iterations=1).tables
    assert tables["heuristics"]["feasible_runs"].tolist() == [0, 0]
    assert tables["schedules"].empty


def test_a_scenario_with_nothing_to_choose():
    written = scenario(generator(min=10), home("home", load(10)))
    summary = compare_heuristics(written, runs=1, particles=2, iterations=1).tables["heuristics"]
    assert summary["best"].tolist() == pytest.approx([40, 40])


@pytest.mark.parametrize(
    ("written", "options", "message"),
    [
        ("nwulu-1", {}, "agent 'contractor': device 'contracts': a swarm cannot search"),
        (scenario(generator(can_stop=True)), {}, "can_stop"),
        (scenario(generator(), time={"step": "1h", "days": 2}), {}, "slots in place of days"),
        ("jordehi", {"particles": 10**9}, "particles: .* the limit is"),
        ("jordehi", {"repair": "merit"}, "repair should be 'in_turn' or 'shared'"),
        ("jordehi", {"runs": 0}, "runs should be a whole number"),
    ],
)
def test_what_cannot_be_searched_is_refused(written, options, message):
    with pytest.raises(InputError, match=message):
        compare_heuristics(written, **options)


def test_the_command(tmp_path):
    options = ["--runs", 2, "--particles", 20, "--iterations", 5, "--out", tmp_path]
    done = gridbazaar("heuristics", "jordehi", *options)
    assert done.returncode == 0, done.stderr
    assert "10,890.764" in done.stdout
    assert np.all(pd.read_csv(tmp_path / "runs.csv")["cost"] > 10890.764)
