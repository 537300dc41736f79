"""The benchmarks' baseline solves the same problem as the product, at any size."""

import importlib

import cvxpy as cp
import pytest
from support import ROOT

import gridbazaar
from gridbazaar.devices.portfolio import Portfolio


@pytest.fixture
def benchmark_module(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module


def test_the_market_reaches_the_baselines_optimum(benchmark_module, tmp_path):
    baseline = benchmark_module("with_clarabel")
    path = benchmark_module("community").write_repeated(
        ROOT / "benchmarks" / "generated.yaml", 160, tmp_path / "homes.yaml"
    )
    result, optimum = gridbazaar.run(path), baseline.solved(baseline.central_problem(path), 1e-8)
    assert result.bills["agent"].str.match("[acd]-").sum() == 160
    assert result.total_cost == pytest.approx(optimum["cost"], rel=1e-3)


def test_the_baseline_relaxes_appliances_as_the_devices_do(benchmark_module):
    source = dict(gridbazaar.load_scenario("longe").source)
    source["agents"] = [a | {"count": 1} if "count" in a else a for a in source["agents"]]
    loaded, baseline = gridbazaar.load_scenario(source), benchmark_module("with_clarabel")
    horizon = loaded.setting.horizon(0)
    whole = Portfolio([device for agent in loaded.agents for device in agent.devices], horizon)
    problem = cp.Problem(cp.Minimize(whole.cost), [*whole.constraints, whole.taken["energy"] == 0])
    assert baseline.solved(baseline.central_problem(loaded), 1e-8)["cost"] == pytest.approx(
        horizon.hours * problem.solve(solver=cp.CLARABEL), abs=1e-5
    )


@pytest.mark.parametrize("seed", [*range(8), 5082])
def test_a_random_mix_clears_and_says_truly_how_good_it_is(benchmark_module, seed):
    survey = benchmark_module("mixes")
    trial = survey.trial(seed)
    assert not trial.failure
    assert trial.bound_excess <= survey.SLACK and (trial.misstated or 0) <= 2e-3
    assert trial.excess <= 0.01 or trial.warned


def test_offers_are_searched_where_rounding_overloads_a_line(benchmark_module):
    # The reference finds a schedule for this mix, whose car and appliances share a thin line.
    survey = benchmark_module("mixes")
    result = gridbazaar.run(survey.draw(6172)).require_converged()
    assert not survey.priced(survey.draw(6172), result.schedules).breaches
