"""A plug-in device is as good as a built-in one."""

import cvxpy as cp
import numpy as np
import pytest
from network.feeders import line
from support import agent, assert_balanced, home, load, power_of, scenario, utility

import gridbazaar
from gridbazaar import Device, Formulation, Range
from gridbazaar.devices.storage import Dynamics, Storage
from gridbazaar.protocols.messages import ENERGY, Quote
from gridbazaar.solvers.compiled import blocks
from gridbazaar.solvers.compiled.response import CompiledResponse
from gridbazaar.solvers.conic import GeneralResponse
from gridbazaar.studies.programs.runs import measure, running
from gridbazaar.time.timeline import Timeline


class Unbounded(Device):
    def formulate(self, horizon):
        output = cp.Variable(horizon.slots)
        return Formulation(-output, [output >= 0, output <= 5], 0.1 * output)


class Engine(Unbounded):
    def limits(self, horizon):
        return Range(horizon.full(-5), horizon.zeros())


class Heater(Device):
    def formulate(self, horizon):
        power = cp.Variable(horizon.slots)
        return Formulation(power, [power >= 1, power <= 2], 0.0)


@pytest.mark.parametrize("engine", [Engine, Unbounded])
def test_a_plug_in_generator_forms_an_island(engine):
    market = scenario(agent("plant", "generator", engine(), bus="a"), home("h", load(3), bus="b"))
    result = gridbazaar.run(market | {"network": {"kv": 0.4, "lines": [line("a", "b", r=0.001)]}})
    assert_balanced(result)
    assert power_of(result, "plant") == pytest.approx([-3] * 4, abs=0.01)


@pytest.mark.parametrize("engine", [Engine, Unbounded])
def test_a_plug_in_generator_is_no_negative_demand(engine):
    market = scenario(
        utility(), agent("plant", "generator", engine()), home("h", load([7, 8, 8, 8]))
    )
    loaded = running(gridbazaar.load_scenario(market), None)
    assert measure(loaded, gridbazaar.run(loaded)).load.sum() == pytest.approx(31)


def test_a_device_with_no_baseline_costs_nobody_their_savings():
    result = gridbazaar.run(scenario(utility(), home("a", load(2)), home("b", Heater())))
    before = result.bills.set_index("agent")["baseline_alone"]
    assert [before["a"], before["b"]] == pytest.approx([4 * 2 * 0.2, 4 * 1 * 0.2], abs=1e-3)
    assert "'b/Heater' would run as in the market" in result.summary["warnings"][0]


class Uneven(Storage):
    seed: int

    def wanted(self, horizon):
        def series(low, high):
            return rng.uniform(low, high, horizon.slots)

        rng = np.random.default_rng(self.seed)
        bounds, powers = (series(0, 2), series(5, 9)), (series(2, 3), series(0, 3))
        return Dynamics(
            3, 0.97, *bounds, *powers, series(0.8, 1), series(0.7, 1), series(-0.3, 0.6)
        )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("stores", [1, 2])
def test_both_compiled_methods_follow_a_stores_series(seed, stores, monkeypatch):
    monkeypatch.setitem(blocks.TRANSLATIONS, Uneven, blocks.TRANSLATIONS[blocks.Battery])
    horizon, rng = Timeline(step="2h", slots=12).horizon(), np.random.default_rng(seed)
    devices = [Uneven(seed=10 * seed + place) for place in range(stores)]
    terms = {"price": rng.uniform(-0.1, 0.5, 12), "anchor": rng.uniform(-2, 2, 12)}
    quote = Quote(run="", day=0, round=1, agent="a", stiffness=horizon.full(0.1), **terms)
    power = CompiledResponse(devices, horizon).solve(quote)
    expected = GeneralResponse(devices, horizon, quote).solve(quote)[ENERGY]
    assert power == pytest.approx(expected, abs=1e-4)
