"""What an agent gains by misreporting its costs or its limits, and what that costs the others."""

from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from gridbazaar.agents.strategies.built_in import Shading, numeric_field
from gridbazaar.common.errors import InputError, located
from gridbazaar.common.members import picked_or_refused
from gridbazaar.market.setting import AgentSpec
from gridbazaar.results.faults import fault_notices
from gridbazaar.results.report.page import Section
from gridbazaar.results.result import Result
from gridbazaar.scenario.loader import ScenarioLike, load_scenario
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.simulation.runner import run
from gridbazaar.studies.study import Study, lines

COSTS = "costs"
FACTORS = (0.25, 0.5, 0.75, 0.9, 1.1, 1.25, 1.5, 2, 3, 5)


def measure_misreporting(
    scenario: ScenarioLike,
    agent: str,
    *,
    fields: Iterable[str] = (),
    factors: Iterable[float] = FACTORS,
) -> Study:
    """Run the market with `agent` truthful, and then with each field reported at each factor.

    `agent` may be a group or a pattern, whose members then all misreport together. A field is
    `costs`, for all of them at once, or a path such as `battery.wear`. By default they are `costs`
    and each limit on supply. Gains are counted at the devices' true costs.
    """
    base = load_scenario(scenario)
    candidates = {spec.name: spec for spec in base.participants if spec.devices}
    names = picked_or_refused(agent, candidates, "no agent with devices is")
    paths = _paths([candidates[name] for name in names], fields)
    tried = sorted({*factors} - {1})
    if not tried or not all(0 < factor < float("inf") for factor in tried):
        raise InputError("factors should be above 0, and at least one should differ from 1")
    truthful = _played(base, names, None).require_converged()
    for notice in fault_notices(truthful.summary):
        raise InputError(f"the truthful run must have no faults, but {notice}")
    rows = []
    for path in paths:
        for factor in sorted([1, *tried]):
            lie = Shading(factor) if path == COSTS else Shading(fields={path: factor})
            result = truthful if factor == 1 else _played(base, names, lie)
            rows.append({"field": path, "factor": factor, **_outcome(result, truthful, names)})
    return _study(pd.DataFrame(rows), agent, base)


def _paths(specs: list[AgentSpec], fields: Iterable[str]) -> list[str]:
    limits = [f"{d.name}.{d.supply_field}" for d in specs[0].devices if d.supply_field]
    paths = ([fields] if isinstance(fields, str) else list(fields)) or [COSTS, *limits]
    for spec in specs:
        with located(f"agent '{spec.name}'"):
            for path in set(paths) - {COSTS}:
                numeric_field({device.name: device for device in spec.devices}, path)
    return list(dict.fromkeys(paths))


def _played(scenario: Scenario, names: list[str], strategy: Shading | None) -> Result:
    playing: dict[str, object] = {"strategy": strategy, "options": {}}
    agents = (s.model_copy(update=playing) if s.name in names else s for s in scenario.agents)
    return run(replace(scenario, agents=tuple(agents)))


def _outcome(result: Result, truthful: Result, names: list[str]) -> dict[str, object]:
    if problem := next(iter(fault_notices(result.summary)), result.summary["reason"]):
        return {"problem": problem}
    change = _profits(result) - _profits(truthful)
    gain = float(change[names].sum())
    return {
        "profit": float(_profits(result)[names].sum()),
        "gain": gain,
        "gain_of_others": float(change.sum()) - gain,
        "welfare_lost": -float(change.sum()) + 0.0,
        "problem": "",
    }


def _profits(result: Result) -> "pd.Series[float]":
    paid = result.bills.set_index("agent")["paid"]
    costs = result.tables["devices"].groupby("agent")["cost"].sum()
    return -paid.add(costs, fill_value=0)


def _study(table: pd.DataFrame, agent: str, scenario: Scenario) -> Study:
    currency = scenario.setting.units.currency
    best = table.sort_values("gain", ascending=False, kind="stable").iloc[0]
    honest = best["profit"] - best["gain"]
    lead = f"Telling the truth, '{agent}' makes a profit of {honest:,.2f} {currency}. "
    if round(best["gain"], 2) > 0:
        lead += (
            f"Reporting {best['field']} at {best['factor']:g} times the truth gains it "
            f"{best['gain']:,.2f}, and changes all other profits by {best['gain_of_others']:,.2f}."
        )
    else:
        lead += "None of the misreports that were tried gains it anything."
    gains = table.pivot(index="factor", columns="field", values="gain")
    chart = lines(gains, "Gain over telling the truth", currency)
    sections = [Section("Each misreport", figures=[chart], table=table, table_last=True)]
    return Study(f"Misreporting in {scenario.name}", lead, sections, {"misreporting": table})
