"""A ready-made check that a strategy answers, converges, delivers and repeats."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridbazaar.common.errors import InputError, suggestion
from gridbazaar.market.setting import AgentSpec
from gridbazaar.results.result import Result
from gridbazaar.scenario.loader import ScenarioLike, load_scenario
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.simulation.runner import Mode, run

# A premium below this share of the turnover is the solver's rounding.
_ROUNDING = 1e-5


@dataclass(frozen=True)
class StrategyCheck:
    """What `check_strategy` found. It is true if every check passed."""

    findings: Mapping[str, str | None]
    """By check: what went wrong, or None. Checks that an earlier failure ruled out are absent."""
    net_costs: Mapping[str, float]
    """The agent's bill plus its devices' costs, under this strategy and under the optimiser."""

    def __bool__(self) -> bool:
        return not any(self.findings.values())

    def __repr__(self) -> str:
        lines = [
            f"FAILED  {check}: {problem}" if problem else f"passed  {check}"
            for check, problem in self.findings.items()
        ]
        if costs := ", ".join(f"{name} {cost:,.3f}" for name, cost in self.net_costs.items()):
            lines.append(f"The agent's net cost: {costs}")
        return "\n".join(lines)


def check_strategy(
    strategy: object,
    options: Mapping[str, Any] | None = None,
    *,
    scenario: ScenarioLike | None = None,
    agent: str | None = None,
) -> StrategyCheck:
    """Try a strategy as `agent` in `scenario`: by default, as a home with PV and a battery."""
    if (scenario is None) != (agent is None):
        raise InputError("give both a scenario and the agent to play in it, or neither")
    base = load_scenario(_proving_ground() if scenario is None else scenario)
    spec = _find(base, agent or "candidate")
    played = _playing(base, spec, strategy, options or {})
    result = run(played)
    findings = {
        "answers every quote": result.summary["faults"].get(spec.name),
        "lets the market converge": None if result.converged else result.summary["reason"],
    }
    if any(findings.values()):
        return StrategyCheck(findings, {})
    findings["delivers what it bids"] = _shortfall(result, spec.name)
    findings["repeats with the same seed"] = _difference(result, played, "mesa")
    if hasattr(os, "fork") and not findings["repeats with the same seed"]:
        findings["is the same in another process"] = _difference(result, played, "processes")
    costs = {"this strategy": _net_cost(result, spec.name)}
    if spec.devices and (rival := run(_playing(base, spec, None, {}))).converged:
        costs["the optimiser"] = _net_cost(rival, spec.name)
    return StrategyCheck(findings, costs)


def _find(scenario: Scenario, name: str) -> AgentSpec:
    agents = {spec.name: spec for spec in scenario.participants}
    if name not in agents:
        raise InputError(f"no agent '{name}'; {suggestion(name, agents)}")
    return agents[name]


def _playing(
    scenario: Scenario, spec: AgentSpec, strategy: object, options: Mapping[str, Any]
) -> Scenario:
    """It forecasts without error here, so that any imbalance is the strategy's own."""
    player = spec.with_foresight().model_copy(
        update={"strategy": strategy, "options": dict(options)}
    )
    return replace(scenario, agents=tuple(player if a is spec else a for a in scenario.agents))


def _shortfall(result: Result, name: str) -> str | None:
    bills = result.bills.set_index("agent")
    premium = bills.loc[name].get("imbalance_premium", 0.0)
    if premium <= _ROUNDING * bills["bought"].abs().sum():
        return None
    return f"its devices cannot follow its bids, which cost it {premium:.3g} in imbalance premiums"


def _difference(first: Result, scenario: Scenario, mode: Mode) -> str | None:
    try:
        again = run(scenario, mode, processes=1 if mode == "processes" else None)
    except InputError as error:
        return str(error)
    one, other = first.schedules["power"], again.schedules["power"]
    if len(one) == len(other) and np.allclose(one, other, rtol=1e-6, atol=1e-9):
        return None
    return "the schedules differ; draw from self.rng, and keep state on self, not in the module"


def _net_cost(result: Result, name: str) -> float:
    bills, devices = result.bills, result.tables["devices"]
    paid = bills.loc[bills["agent"] == name, "paid"].sum()
    return float(paid + devices.loc[devices["agent"] == name, "cost"].sum())


def _proving_ground() -> dict[str, Any]:
    """A two-day test scenario, with enough demand that no single home sets the price."""
    load = {"kind": "fixed_load", "power": {"generate": "household", "scale": 0.6}}
    panels = {"kind": "pv", "power": {"generate": "solar", "scale": 4}}
    limits = {"capacity": 8, "max_charge": 3, "max_discharge": 3, "initial": 2}
    battery = {"kind": "battery", **limits, "charge_efficiency": 0.9, "wear": 0.02}
    buy = ([0.18] * 6 + [0.26] * 11 + [0.38] * 4 + [0.22] * 3) * 2
    tie = {"buy": buy, "sell": 0.07, "quadratic": 0.005, "max_import": 50, "max_export": 50}
    return {
        "name": "strategy-check",
        "time": {"step": "1h", "days": 2, "start": "2025-06-02T00:00"},
        "market": {"max_rounds": 500},
        "agents": [
            {"name": "utility", "kind": "utility", "devices": [{"kind": "grid", **tie}]},
            {"name": "flat", "kind": "household", "count": 12, "devices": [load]},
            {"name": "neighbour", "kind": "household", "devices": [load, panels, battery]},
            {"name": "candidate", "kind": "household", "devices": [load, panels, battery]},
        ],
    }
