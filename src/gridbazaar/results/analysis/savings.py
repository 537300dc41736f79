"""Who gained from the market, and from what: scheduling, trading or a scarcity rent."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache

import numpy as np
import pandas as pd

from gridbazaar.common.arrays import Array, largest
from gridbazaar.common.errors import some_names
from gridbazaar.devices.base import Device
from gridbazaar.ledger.accounts import TRADED_ITEMS
from gridbazaar.market.bid_table import market_of
from gridbazaar.market.mechanisms.base import Mechanism
from gridbazaar.market.outcome import DayOutcome
from gridbazaar.market.setting import Setting
from gridbazaar.protocols.messages import ENERGY, Range
from gridbazaar.results.analysis.alone import Schedules
from gridbazaar.results.analysis.baseline import Baseline, Baselines, MarketSchedules
from gridbazaar.results.faults import missing_agents
from gridbazaar.results.result import Result
from gridbazaar.results.tables import power_by_agent, supply_figures
from gridbazaar.scenario.scenario import Scenario

# A loss or a rent below this many times the market's tolerance is rounding error.
_UNSURE = 10
_ENERGY_ITEMS = (*TRADED_ITEMS, "shared_bought", "shared_sold", "tariff", "energy")


def add_savings(
    result: Result,
    scenario: Scenario,
    mechanism: Mechanism,
    days: Sequence[DayOutcome],
    planned: Callable[[], Schedules | None] | None = None,
) -> None:
    """Add the baselines to a converged run's tables, and what follows from them to its summary."""
    cleared = MarketSchedules(result)
    homes = [agent.name for agent in scenario.agents if agent.kind == "household"]
    costs = result.tables["devices"].groupby("agent", sort=False)["cost"].sum()
    # A home that was missing has no bill to compare.
    costs = costs.reindex(homes).mask(np.isin(homes, missing_agents(result.summary)))
    net = cache(lambda: power_by_agent(days, homes))
    baselines = Baselines(scenario, mechanism, cleared)
    if found := (planned and planned()) or baselines.planned():
        baselines.add_optimised(found)
    result.summary["warnings"] += baselines.warnings
    if baselines.worlds:
        _add_baselines(result, baselines.worlds, costs)
        passive, price = baselines.worlds["passive"], baselines.worlds["alone"].price
        # A home that covers its own needs has no turnover at its meter, but is solved no better.
        turnover = scenario.setting.time.hours * np.abs(net()) @ np.abs(price) + np.abs(
            passive.paid
        )
        unsure = _UNSURE * scenario.setting.market.tolerance * turnover + 1e-6 * turnover.max()
        _add_losers(result, baselines.worlds["optimised"], pd.Series(unsure, homes))
        result.summary["first_baseline"] = mechanism.first_baseline
    _add_scarcity_rent(result, scenario, mechanism, days, cleared)
    _warn_of_areas_rent(result, scenario.setting)


def _warn_of_areas_rent(result: Result, setting: Setting) -> None:
    bills, least = result.bills, _UNSURE * setting.market.tolerance
    if "area_prices" not in result.tables or "rent" not in bills:
        return
    keeps = (bills["type"] == "aggregator") & (-bills["rent"] > least * bills["paid"].abs().max())
    if keeps.any():
        result.summary["warnings"].append(
            f"full connections leave {some_names([*bills.loc[keeps, 'agent']])} a rent of "
            f"{-bills.loc[keeps, 'rent'].sum():,.2f} {setting.units.currency}; where nothing in an "
            "area can respond, a range of prices would balance it, and the rent is arbitrary"
        )


def _add_losers(result: Result, alone: Baseline, unsure: pd.Series) -> None:
    """Who loses more than is `unsure`, how much, and which part of their costs rose most."""
    homes = result.tables["savings"].set_index("agent").sort_values("saved_by_trading")
    homes = homes[homes["saved_by_trading"] < -unsure.reindex(homes.index)]
    result.summary["worse_off"] = homes.index.tolist()
    if homes.empty:
        return
    bills, rows = (
        result.bills.set_index("agent").loc[homes.index],
        unsure.index.get_indexer(homes.index),
    )
    rises = {"own_cost": (homes["own_cost"] - homes["own_cost_optimised"]).sum()}
    for item in bills.columns.difference(["type", "paid", *_ENERGY_ITEMS]):
        if not item.startswith("baseline_"):
            before = alone.items[item][rows].sum() if item in alone.items else 0.0
            rises[item] = bills[item].sum() - before
    rises["energy"] = -homes["saved_by_trading"].sum() - sum(rises.values())
    result.summary["losses"] = {
        "total": float(-homes["saved_by_trading"].sum()),
        "largest": float(-homes["saved_by_trading"].iloc[0]),
        "cause": max(rises, key=rises.__getitem__),
    }


def _add_baselines(result: Result, worlds: Mapping[str, Baseline], own_cost: pd.Series) -> None:
    """`own_cost` has the households in the order of the baselines, with NaN for those missing."""
    bills, hours, known = result.bills, result.summary["step_hours"], own_cost.notna().to_numpy()
    rows = pd.Index(bills["agent"]).get_indexer(own_cost.index[known])
    for name, world in worlds.items():
        bills[f"baseline_{name}"] = pd.Series(world.paid[known], rows)
        result.tables["load"][f"baseline_{name}"] = world.imports
    result.summary["baselines"] = {
        name: supply_figures(world.imports, hours)
        | {"utility_margin": world.margin, "within_limit": world.within_limit}
        for name, world in worlds.items()
    }
    columns = ["agent", "type", "paid", *(f"baseline_{name}" for name in worlds)]
    homes = bills.loc[rows, columns].reset_index(drop=True)
    homes["own_cost"] = own_cost.to_numpy()[known]
    for name in ("alone", "optimised"):
        homes[f"own_cost_{name}"] = worlds[name].own_cost[known]
    optimised = homes["baseline_optimised"] + homes["own_cost_optimised"]
    homes["saved_by_scheduling"] = homes["baseline_alone"] + homes["own_cost_alone"] - optimised
    homes["saved_by_trading"] = optimised - homes["paid"] - homes["own_cost"]
    homes["saved_by_market"] = homes["baseline_alone"] - homes["paid"]
    homes["saved_by_assets"] = homes["baseline_passive"] - homes["baseline_alone"]
    result.tables["savings"] = homes
    by_type = homes.drop(columns="agent").groupby("type")
    totals = by_type.sum()
    totals.insert(0, "homes", by_type.size())
    result.summary["savings"] = totals.to_dict(orient="index")


def _add_scarcity_rent(
    result: Result,
    scenario: Scenario,
    mechanism: Mechanism,
    days: Sequence[DayOutcome],
    cleared: MarketSchedules,
) -> None:
    """While a tie is full, its owner trades at the market's price and not at its own."""
    setting, horizon = scenario.setting, scenario.setting.time.whole()
    rents: dict[str, float] = {}
    for agent in scenario.agents:
        market = market_of(ENERGY, agent)
        for tie in mechanism.as_bid(agent, agent.devices):
            if not (tie.tie_prices(horizon.zeros()) and (limits := tie.limits(horizon))):
                continue
            # Most ties stand alone, and the schedules of a long run are slow to search.
            alone = len(agent.devices) == 1
            power = (
                power_by_agent(days, [agent.name])[0]
                if alone
                else cleared.power(agent.name, tie.name)
            )
            if len(power) != horizon.slots or any(market not in day.price for day in days):
                continue
            price = np.concatenate([day.price[market] for day in days])
            rent, turnover = _rent(tie, limits, power, price)
            if rent > _UNSURE * setting.market.tolerance * turnover:
                rents[agent.name] = rents.get(agent.name, 0.0) + horizon.hours * rent
    result.summary["scarcity_rent"] = rents
    if rents:
        result.summary["warnings"].append(
            f"{some_names(list(rents))} collect{'s' * (len(rents) == 1)} a scarcity rent of "
            f"{sum(rents.values()):,.2f} {setting.units.currency}: while the grid's max_import or "
            "max_export binds, the market's price differs from the grid's, and the owner of the "
            "grid connection keeps the difference"
        )


def _rent(tie: Device, limits: Range, power: Array, price: Array) -> tuple[float, float]:
    """Per hour: the rent, and the value of all that flows."""
    imports, exports = np.maximum(-power, 0), np.maximum(power, 0)
    prices, near = tie.tie_prices(imports), 1e-3 * largest(power)
    assert prices is not None
    on_imports = (imports * (power <= limits.lower + near)) @ np.maximum(price - prices[0], 0)
    on_exports = (exports * (power >= limits.upper - near)) @ np.maximum(prices[1] - price, 0)
    return float(on_imports + on_exports), float(np.abs(power) @ np.abs(price))
