"""The audit of final schedules, on plans that are wrong on purpose."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from support import agent, battery, home, load, power_of, pv, scenario, utility

import gridbazaar
from gridbazaar import Device, Formulation
from gridbazaar.devices.audit import BREACH, audited
from gridbazaar.devices.base import Plan
from gridbazaar.devices.storage import Battery
from gridbazaar.simulation.runner import clear
from gridbazaar.solvers.compiled.response import CompiledResponse

WINDOW = {"window": "00:00-04:00"}
TASK = {"kind": "interruptible", "energy": 3, "max_power": 2, "min_power": 1, **WINDOW}
RUN = {"kind": "uninterruptible", "power": 2, "hours": 1.5, "preferred": 1, **WINDOW}
UNIT = {"kind": "generator", "max": 5, "min": 2, "linear": 1, "can_stop": True, "min_up": 2}
IDLE = {"kind": "generator", "max": 10, "linear": 1}


class Matrix(Device):
    """Its power is the diagonal of a matrix with a trace of 4 and no entry above 2."""

    attribute: str = "symmetric"

    def formulate(self, horizon):
        entries = cp.Variable((4, 4), **{self.attribute: True})
        power = cp.real(cp.diag(entries)) if entries.is_complex() else cp.diag(entries)
        constraints = [cp.sum(power) == 4, power >= 0, power <= 2, cp.abs(entries) <= 2]
        return Formulation(power, constraints, states={"diagonal": power})


@pytest.mark.parametrize(
    ("device", "power", "broken"),
    [
        (pv(2), [-2, -1, 0, 0], []),
        (IDLE, [0, 2e-8, 0, 0], []),
        (IDLE, [0, 2e-5, 0, 0], ["power limits"]),
        (pv(2), [-2, -3, 0, 0], ["power limits"]),
        (battery(initial=2), [5, -5, -2, 2], []),
        (battery(initial=2), [-3, 3, 0, 0], ["least stored energy"]),
        (battery(initial=2), [0, 0, 0, -1], ["least stored energy"]),
        (battery(initial=2), [5, 5, -5, 0], ["capacity"]),
        (TASK, [2, 0, 1, 0], []),
        (TASK, [2, 0, 2, 0], ["energy"]),
        (TASK, [2, 0.5, 0.5, 0], ["least power"]),
        (RUN, [0, 2, 1, 0], []),
        (RUN, [2, 0, 1, 0], ["unbroken run"]),
        (RUN, [0, 0, 0, 0], ["unbroken run"]),
        (UNIT, [0, -2, -5, 0], []),
        (UNIT, [0, -1.5, -5, 0], ["least output"]),
        (UNIT, [0, -2, 0, 0], ["least time on or off"]),
        (UNIT | {"ramp_up": 1}, [0, -2, -5, -5], ["ramp"]),
        (Matrix(), [2, 1, 1, 0], []),
        (Matrix(), [2, 2, 1, 0], ["constraints"]),
    ],
)
def test_the_audit_names_the_rule_that_a_plan_breaks(device, power, broken):
    loaded = gridbazaar.load_scenario(scenario(utility(), agent("a", "generator", device)))
    devices, horizon = (
        next(a.devices for a in loaded.agents if a.name == "a"),
        loaded.setting.horizon(),
    )
    [plan] = audited(devices, [Plan(np.array(power, float), horizon.zeros())], horizon)
    assert [name.removeprefix(BREACH) for name in plan.states] == broken


@pytest.mark.parametrize("fleet", [0, 5])
def test_a_schedule_that_fails_its_audit_is_never_written(monkeypatch, fleet):
    plans = CompiledResponse.plans

    def doubled(response):
        return [Plan(2 * plan.power, plan.cost, plan.states) for plan in plans(response)]

    monkeypatch.setattr(CompiledResponse, "plans", doubled)
    result = gridbazaar.run(scenario(utility(), *(home(n, load(1)) for n in "hijklm"[: 1 + fleet])))
    assert (result.status, len(result.schedules)) == ("not_converged", 0)
    assert result.summary["reason"] == (
        "the audit found that device 'fixed_load' of agent 'h' breaks its power limits by 1 in "
        "slot 0 (00:00)"
    )


@pytest.mark.parametrize("attribute", ["symmetric", "PSD", "diag", "nonneg", "hermitian"])
def test_a_variable_that_cvxpy_packs_is_read_back_rightly(attribute):
    owner = home("h", load(1), Matrix(name="m", attribute=attribute))
    result = gridbazaar.run(scenario(utility([0.4, 0.1, 0.3, 0.2]), owner)).require_converged()
    assert power_of(result, "h", "m") == pytest.approx([0, 2, 0, 2], abs=1e-3)
    assert list(result.tables["states"]["value"]) == pytest.approx([0, 2, 0, 2], abs=1e-3)


def test_built_in_homes_are_audited_without_cvxpy():
    market = scenario(utility(), home("h", load(1), pv(1), battery(), TASK, RUN))
    program = f"import sys, gridbazaar; gridbazaar.run({market}).require_converged()"
    subprocess.run(
        [sys.executable, "-c", f"{program}; sys.exit('cvxpy' in sys.modules)"], check=True
    )


def test_the_audit_finds_the_breach_where_it_is():
    """From 4, and losing half in each slot, a store holds 2, 1, 0.5 and 0.25 if left alone."""
    leaky = battery(initial=4, final=0, leakage=0.5)
    homes = home("a", load(1), leaky), home("b", leaky, pv(2)), home("c", leaky)
    loaded = gridbazaar.load_scenario(scenario(*homes))
    horizon = loaded.setting.horizon()
    powers = [[[1, 1, 1, 1], [0, 0, 0, -0.25]], [[0, 0, 0, -1], [0, -3, 0, 0]], [[0, 0, 0, 0]], []]
    plans = [[Plan(np.array(power, float), horizon.zeros()) for power in own] for own in powers]
    found = [audited(a.devices, own, horizon) for a, own in zip(loaded.agents, plans, strict=True)]
    breaches = [[{n: list(v) for n, v in plan.states.items()} for plan in own] for own in found]
    assert breaches == [
        [{}, {}],
        [
            {f"{BREACH}least stored energy": [0, 0, 0, 0.75]},
            {f"{BREACH}power limits": [0, 1, 0, 0]},
        ],
        [{}],
        [],
    ]


def test_an_audit_that_raises_is_the_fault_of_that_agent_alone(monkeypatch):
    def broken(self, horizon):
        raise RuntimeError("no offer")

    monkeypatch.setattr(Battery, "offer", broken)
    homes = home("a", load(1)), home("b", battery()), home("c", load(2), pv(1))
    loaded = gridbazaar.load_scenario(scenario(utility(), *homes))
    record = clear(loaded, "mesa", None, None)
    assert record.days[0].faults.keys() == {"b"}
    assert [name for name in "abc" if record.histories[name]] == ["a", "c"]


@pytest.mark.parametrize(
    ("limit", "charge", "broken"),
    [
        ({"connection": {"max_import": 3}}, 4, []),
        ({"connection": {"max_import": 2}}, 4, ["owner's connection"]),
        ({"inverter": {"max": 2, "devices": ["pv", "battery"]}}, 4, ["owner's inverter"]),
    ],
)
def test_the_audit_covers_the_limits_that_devices_share(limit, charge, broken):
    loaded = gridbazaar.load_scenario(scenario(utility(), home("a", pv(1), battery(), **limit)))
    devices = next(one.devices for one in loaded.agents if one.name == "a")
    horizon = loaded.setting.horizon()
    powers = np.array([[-1.0, -1, -1, -1], [charge, 0, 0, 0]])
    plans = audited(devices, [Plan(power, horizon.zeros()) for power in powers], horizon)
    assert [name.removeprefix(BREACH) for plan in plans for name in plan.states] == broken


@pytest.mark.parametrize(
    ("curtailed", "broken"),
    [
        ([1, 1, 1, 0], []),
        ([2.2, 0, 0, 0], ["customers' max_power"]),
        ([1, 1, 1, 1.2], ["customers' max_energy"]),
        ([2, 1.5, 0, 0], ["budget"]),
    ],
)
def test_the_audit_covers_the_terms_of_contracts(curtailed, broken):
    customer = {"name": "c", "k1": 1, "k2": 0, "theta": 0, "max_energy": 4, "max_power": 2}
    contracts = {"kind": "contracts", "value": 0, "budget": 6, "customers": [customer]}
    loaded = gridbazaar.load_scenario(scenario(utility(), agent("a", "contractor", contracts)))
    devices = next(one.devices for one in loaded.agents if one.name == "a")
    horizon, amounts = loaded.setting.horizon(), np.array(curtailed, float)
    plan = Plan(-amounts, horizon.zeros(), {"_contracted_0": amounts})
    rules = {name.removeprefix(BREACH) for name in audited(devices, [plan], horizon)[0].states}
    assert sorted(rules - {"_contracted_0", "power limits"}) == broken
