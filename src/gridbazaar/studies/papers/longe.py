"""Longe and Ouahada's MEM-DOA study, on generated profiles."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from gridbazaar.market.setting import AgentSpec
from gridbazaar.results.report.figures import Figure
from gridbazaar.results.report.page import Section
from gridbazaar.results.result import Result
from gridbazaar.scenario.loader import ScenarioLike, load_scenario
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.simulation.runner import run
from gridbazaar.studies.papers.cases import Source, paper_study
from gridbazaar.studies.study import Study, comparison, steps

_BILLS_DOWN = {"A": 18.0, "C": 32.0, "D": 56.0}
_DISSATISFACTION = {"A": 0.121, "C": -0.874, "D": -2.935}
_PEAK_DOWN, _RATIO_BEFORE, _RATIO_AFTER = 68.0, 2.9, 1.56
_UTILITY_REVENUE_UP = 28.0
# The mean load is the peak over the peak-to-average ratio.
_GRID_ENERGY_DOWN = 100 - (100 - _PEAK_DOWN) * _RATIO_BEFORE / _RATIO_AFTER
# High enough that the store undercuts the utility even after its penalty.
_DEARER_MARKUP = 1.4
_STAND_INS = (
    "Every load and PV profile is generated: the paper's load data is private.",
    "The time-of-use tariff, the utility's quadratic cost and the MES's mark-up.",
    "The sizes, losses and wear of the batteries and of the MES.",
    "Each appliance's power, window and dissatisfaction.",
)


def reproduce() -> Study:
    return study(load_scenario("longe"))


def study(scenario: Scenario) -> Study:
    result = _cleared(scenario)
    savings, store = _savings(result), _store_baselines(scenario, result)
    headline = comparison(
        [
            *(
                (f"Type {kind} bills down, %", published, savings["in all, %"][kind])
                for kind, published in _BILLS_DOWN.items()
            ),
            *_utility_figures(scenario, result),
            ("MES revenue up, %", 33.0, store["rise under MEM-DOA, %"].iloc[1]),
            ("Mean MES discount, %", 19.83, _discount(scenario, result)),
            *(
                (f"Type {kind} mean dissatisfaction", published, _dissatisfaction(result)[kind])
                for kind, published in _DISSATISFACTION.items()
            ),
        ]
    )
    sections = {
        "comparison": Section(
            "Headline figures",
            "The baseline has appliances at their nominal times, no PV, no batteries and no "
            "trading. The MES's baseline keeps the same homes, and lets the MES trade only with "
            f"the utility. The published rise of {_UTILITY_REVENUE_UP:g}% in the utility's revenue "
            "contradicts the paper's other figures: its peak and its peak-to-average ratios imply "
            f"that the utility sells {_GRID_ENERGY_DOWN:.1f}% less energy, and all its "
            "households pay less.",
            headline,
            [_load_chart(scenario, result)],
        ),
        "savings": Section(
            "Where the savings come from",
            "These are shares of the baseline bill. Type A owns nothing, but its neighbours' PV "
            "lowers the utility's average cost even without a market. The market's part includes "
            "moving appliances, so the last columns take off what that costs the household.",
            savings.reset_index(),
        ),
        "store": Section(
            f"The MES's revenue and its baselines, {scenario.setting.units.currency}",
            "In both baselines the MES trades only with the utility. The first is like for like. "
            "The second also takes away the homes' PV, batteries and flexibility, which changes "
            "the prices that the MES lives on, and so does not measure the trading scheme.",
            store,
        ),
        "beyond_share": Section(
            "Buying beyond a share",
            "The discount is the penalty less 1, on the energy that contributors buy within their "
            "shares. The paper's penalty equals the utility's mark-up, so beyond a share the MES "
            "is the dearer seller, nobody buys there, and the discount is fixed by the penalty. "
            f"With the same penalty and a utility's mark-up of {_DEARER_MARKUP:g}, households do "
            "buy beyond their shares.",
            _beyond_share(scenario, result),
        ),
    }
    lead = (
        f"The market cleared in {result.summary['rounds']} rounds. The paper's loads are "
        "private and ours are generated, so compare directions and not digits."
    )
    found = paper_study("Longe and Ouahada: MEM-DOA", lead, sections, _STAND_INS)
    return replace(found, tables={**found.tables, "load": result.tables["load"]})


def _savings(result: Result) -> pd.DataFrame:
    costs = result.tables["devices"].groupby("agent")[["dissatisfaction", "cost"]].sum()
    homes = result.bills.dropna(subset="baseline_passive").join(costs, on="agent")
    totals = homes.groupby("type").sum(numeric_only=True)
    passive, alone, paid = totals["baseline_passive"], totals["baseline_alone"], totals["paid"]
    # The baseline has no such costs, as it runs appliances at nominal times and has no batteries.
    saved = {
        "from PV and batteries, %": passive - alone,
        "from the market, %": alone - paid,
        "in all, %": passive - paid,
        "net of dissatisfaction, %": passive - paid - totals["dissatisfaction"],
        "net of that and wear, %": passive - paid - totals["cost"],
    }
    return 100 * pd.DataFrame(saved).div(passive, axis=0)


def _dissatisfaction(result: Result) -> "pd.Series[float]":
    by_agent = result.tables["devices"].groupby("agent")["dissatisfaction"].sum()
    return by_agent.groupby(result.bills.set_index("agent")["type"]).mean()


def _utility_figures(scenario: Scenario, result: Result) -> list[tuple[str, float, float]]:
    before, after = result.summary["baselines"]["passive"], result.summary
    energy = result.tables["load"][["baseline_passive", "supplied"]].clip(lower=0).sum()
    less_energy = 100 * (1 - energy["supplied"] / energy["baseline_passive"])
    # The utility's takings are a fixed multiple of its margin, so they change by the same share.
    margin = -result.bills.set_index("agent")["utility_markup"][_only(scenario, "utility").name]
    more_revenue = 100 * (margin / before["utility_margin"] - 1)
    return [
        ("Peak down, %", _PEAK_DOWN, 100 * (1 - after["peak"] / before["peak"])),
        ("Peak-to-average ratio before", _RATIO_BEFORE, before["peak_to_average"]),
        ("Peak-to-average ratio after", _RATIO_AFTER, after["peak_to_average"]),
        ("Grid energy down (implied by those three), %", _GRID_ENERGY_DOWN, less_energy),
        ("Utility revenue up, %", _UTILITY_REVENUE_UP, more_revenue),
    ]


def _store_baselines(scenario: Scenario, result: Result) -> pd.DataFrame:
    store = _only(scenario, "storage")
    # A household buys from the utility at its mark-up and sells to it at the price. So as a
    # household, in a market with no other store, the MES has no partner but the utility.
    apart = _changed(scenario.source, "storage", kind="household", markup=1.0, penalty=None)
    demand = {"kind": "fixed_load", "power": result.tables["load"]["baseline_passive"].tolist()}
    providers = [entry for entry in scenario.source["agents"] if entry["kind"] != "household"]
    town = {"name": "operator", "kind": "operator", "devices": [demand]}
    worlds = {
        "MEM-DOA": result,
        "The same homes": _cleared(apart),
        "Passive homes": _cleared({**scenario.source, "agents": [*providers, town]}),
    }
    rows = [(name, *_earnings(world, store)) for name, world in worlds.items()]
    table = pd.DataFrame(rows, columns=["case", "profit after wear", "revenue"])
    rise = 100 * (table["revenue"][0] / table["revenue"][1:] - 1)
    return table.assign(**{"rise under MEM-DOA, %": rise})


def _earnings(result: Result, store: AgentSpec) -> tuple[float, float]:
    """The store's profit and its revenue."""
    bills, devices = result.bills.set_index("agent"), result.tables["devices"]
    sales = bills.filter(["sold", "store_markup", "store_penalty"]).sum(axis=1)
    wear = devices.loc[devices["agent"] == store.name, "cost"].sum()
    return -float(bills["paid"][store.name] + wear), -float(sales[store.name])


def _discount(scenario: Scenario, result: Result) -> float:
    """How much more a kWh would cost with the penalty, averaged over contributors' purchases."""
    ledger = result.tables["ledger"].groupby("agent").sum(numeric_only=True)
    bought = ledger.loc[ledger["contributed"] > 0, ["within_share", "beyond_share"]].sum()
    return float(100 * (_penalty(scenario) - 1) * bought["within_share"] / bought.sum())


def _beyond_share(scenario: Scenario, result: Result) -> pd.DataFrame:
    penalised = _changed(scenario.source, "storage", penalty=_penalty(scenario))
    dearer = load_scenario(_changed(penalised, "utility", markup=_DEARER_MARKUP))
    columns = {
        f"utility's mark-up {_only(case, 'utility').markup:g}": _purchases(case, cleared)
        for case, cleared in ((scenario, result), (dearer, _cleared(dearer)))
    }
    return pd.DataFrame(columns).rename_axis("figure").reset_index()


def _purchases(scenario: Scenario, result: Result) -> dict[str, float]:
    ledger, bills = result.tables["ledger"], result.bills.set_index("agent")
    beyond = ledger.groupby(ledger["agent"].map(bills["type"]))["beyond_share"].sum()
    penalties, units = bills["store_penalty"].clip(lower=0).sum(), scenario.setting.units
    return {
        f"Bought within a share, {units.energy}": ledger["within_share"].sum(),
        **{
            f"Bought beyond a share by type {kind}, {units.energy}": beyond.get(kind, 0.0)
            for kind in _BILLS_DOWN
        },
        f"Penalties paid, {units.currency}": penalties,
        "Mean MES discount, %": _discount(scenario, result),
    }


def _penalty(scenario: Scenario) -> float:
    return _only(scenario, "storage").penalty or _only(scenario, "utility").markup


def _only(scenario: Scenario, kind: str) -> AgentSpec:
    return next(agent for agent in scenario.agents if agent.kind == kind)


def _changed(source: Mapping[str, Any], of_kind: str, **fields: Any) -> Source:
    """The scenario with new fields for the agents of one kind."""
    agents = [entry | fields if entry["kind"] == of_kind else entry for entry in source["agents"]]
    return {**source, "agents": agents}


def _cleared(scenario: ScenarioLike) -> Result:
    return run(scenario).require_converged()


def _load_chart(scenario: Scenario, result: Result) -> Figure:
    load = result.tables["load"]
    worlds = {
        "baseline_passive": "Baseline",
        "baseline_alone": "PV and batteries, no market",
        "supplied": "MEM-DOA",
    }
    table = load.set_index("time")[list(worlds)].clip(lower=0).rename(columns=worlds)
    return steps(table, "Load on the utility", f"Power ({scenario.setting.units.power})")
