"""Nwulu and Xia's dispatch with demand-response contracts."""

from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from gridbazaar.results.report.page import Section
from gridbazaar.results.result import Result
from gridbazaar.scenario.yaml_reader import read_yaml
from gridbazaar.simulation.runner import Mode
from gridbazaar.studies.papers.cases import (
    Cases,
    Source,
    by_hour,
    cost_of,
    devices,
    paper_study,
    supply,
)
from gridbazaar.studies.study import Study, comparison, lines

_STAND_INS = (
    "Case 2's demand, a figure in the paper: the ten-unit test system's usual series.",
    "Case 2's grid price and value of interruptibility, also a figure: ten times case 1's.",
    "The undelivered curtailment and its penalty, which are beyond the paper.",
)


def reproduce(mode: Mode = "mesa") -> Study:
    first, second = Cases("nwulu-1", mode), Cases("nwulu-2", mode, tolerance=1e-4)
    base = first.result()
    sections = first_case_sections(first, base) | second_case_sections(second)
    sections |= {"misreporting": _misreporting(first), "delivery": _delivery(first)}
    lead = (
        f"Case 1's hourly schedules are within {worst_power_error(base):.3f} kW of the "
        "paper's. That takes the grid price to be the value of interruptibility, exports to earn "
        "it, and generators to be able to stop after hour 24. Case 2 rests on stand-ins."
    )
    title = "Nwulu and Xia: dispatch with demand-response contracts"
    return paper_study(title, lead, sections, _STAND_INS)


WEIGHTS = [tenths / 10 for tenths in range(11)]


def published(table: object) -> pd.DataFrame:
    return pd.DataFrame(_tables()[f"table {table}"])


@cache
def _tables() -> dict[str, dict[str, list[float]]]:
    return dict(read_yaml(Path(__file__).with_name("nwulu.yaml")))


def grid_price(source: Source) -> pd.Series:
    [tie] = devices(source, "grid")
    return pd.Series(tie["buy"], index=range(1, 25))


def customers(source: Source) -> list[dict[str, Any]]:
    [contracts] = devices(source, "contracts")
    return list(contracts["customers"])


def totals(result: Result, price: pd.Series) -> dict[str, float]:
    """The paper's transaction cost counts exports as a cost too, although they earn."""
    traded = supply(result)["utility"]
    contracts, table = result.tables["contracts"], result.tables["devices"]
    return {
        "fuel": cost_of(result, "generator"),
        "transactions": (price * traded.abs()).sum(),
        "incentives": contracts["payment"].sum(),
        "curtailed": contracts["delivered"].sum(),
        "generated": -table.loc[table["kind"] == "generator", "energy"].sum(),
        "transferred": traded.abs().sum(),
        "bought": traded.clip(lower=0).sum(),
        "sold": traded.clip(upper=0).sum(),
    }


def by_weight(cases: Cases) -> pd.DataFrame:
    """A row of totals for each w. At 0 the supply side has no objective, so no figures."""
    price = grid_price(cases.source())
    free = cases.result(generator={"linear": 0, "quadratic": 0}, grid={"buy": 0, "sell": 0})
    rows = [{name: totals(free, price)[name] for name in ("incentives", "curtailed")}]
    rows += [totals(cases.result(contracts={"weight": w}), price) for w in WEIGHTS[1:]]
    return pd.DataFrame(rows, index=pd.Index(WEIGHTS, name="w"))


def beside(theirs: pd.DataFrame, ours: pd.DataFrame, label: str = "{}") -> pd.DataFrame:
    """Each published cell beside ours. The rows are in the same order."""
    return comparison(
        (f"{label.format(row)}: {column}", expected, computed)
        for column in theirs
        for row, expected, computed in zip(ours.index, theirs[column], ours[column], strict=True)
    )


def by_customer(result: Result) -> pd.DataFrame:
    names = {"delivered": "curtailed", "payment": "incentive"}
    return result.tables["contracts"].set_index("customer").rename(columns=names)


_VALUE_FACTORS = (0.9, 1.0, 1.1)


def first_case_sections(cases: Cases, base: Result) -> dict[str, Section]:
    hourly = _hourly(base)
    return {
        "table-8": Section(
            "Table 8: curtailment (kWh) and incentives ($)",
            table=beside(published(8), by_customer(base)),
            figures=[
                lines(hourly["A.16"].drop(columns="utility"), "Generators (Figure 4)", "kW"),
                lines(hourly["A.16"][["utility"]], "Bought from the grid (Figure 5)", "kW"),
                lines(hourly["A.18"], "Curtailed (Figure 6)", "kW"),
                lines(hourly["A.19"], "Incentives (Figure 6)", "$"),
            ],
        ),
        "hourly": Section(
            "Tables A.16, A.18 and A.19: the cell that differs most in each",
            table=pd.concat(_worst_cell(name, ours) for name, ours in hourly.items()),
        ),
        **{
            f"table-{name}": Section(
                f"Table {name}", table=beside(published(name), ours, "hour {}")
            )
            for name, ours in hourly.items()
        },
        **_weights(cases),
        "table-12": _own_values(cases),
        **_daily_limits(cases),
    }


def worst_power_error(base: Result) -> float:
    hourly = _hourly(base)
    return float(max(_worst_cell(t, hourly[t])["difference"].abs().max() for t in ("A.16", "A.18")))


def _hourly(result: Result) -> dict[str, pd.DataFrame]:
    curtailments = result.tables["curtailments"]
    return {
        "A.16": supply(result)[published("A.16").columns],
        "A.18": by_hour(curtailments, "customer", "delivered"),
        "A.19": by_hour(curtailments, "customer", "payment"),
    }


def _worst_cell(name: str, ours: pd.DataFrame) -> pd.DataFrame:
    cells = beside(published(name), ours, f"{name}, hour {{}}")
    return cells.loc[[cells["difference"].abs().idxmax()]]


def _weights(cases: Cases) -> dict[str, Section]:
    ours, theirs = by_weight(cases), published(10)
    money = ["fuel", "transactions", "incentives"]
    energy = ["curtailed", "generated", "transferred"]
    return {
        "table-10-money": Section(
            "Table 10: the weight w, in $",
            "The paper rounds to whole numbers. At w = 0 any feasible supply is optimal.",
            beside(theirs[money], ours, "w = {}"),
            [lines(ours[money], "Costs by weight", "$")],
        ),
        "table-10-energy": Section(
            "Table 10: the weight w, in kWh", table=beside(theirs[energy], ours, "w = {}")
        ),
    }


def _own_values(cases: Cases) -> Section:
    source = cases.source()
    price = grid_price(source)
    values = {}
    for customer, factor in zip(customers(source), _VALUE_FACTORS, strict=True):
        values[customer["name"]] = price * factor
        customer["value"] = (price * factor).tolist()
    return Section(
        "Table 12: a value of interruptibility for each customer",
        "At 0.9, 1 and 1.1 times the price.",
        beside(published(12), by_customer(cases.clear(source))),
        [lines(pd.DataFrame(values).rename_axis("hour"), "Values (Figure 8)", "$/kWh")],
    )


def _daily_limits(cases: Cases) -> dict[str, Section]:
    results, source = {}, cases.source()
    for variant, limits in published(13).items():
        for customer, limit in zip(customers(source), limits, strict=True):
            customer["max_energy"] = limit
        results[variant] = cases.clear(source)
    price = grid_price(source)
    ours = pd.DataFrame({name: totals(result, price) for name, result in results.items()}).T
    traded = pd.DataFrame({name: supply(result)["utility"] for name, result in results.items()})
    return {
        "table-14": Section(
            "Table 14: the customers' daily limits, in $ and kWh",
            "They add up to 95 kWh in C1, and to 115 kWh in C5.",
            beside(published(14), ours),
        ),
        "table-15": Section(
            "Table 15: trade with the grid under those limits, in kWh",
            table=beside(published(15), ours),
            figures=[lines(traded, "Bought from the grid (Figure 9)", "kW")],
        ),
    }


_CLAIMS = (0.0, 0.25, 0.5, 0.75, 1.0)
# At other hours the generators and the tie have no room to make up for a shortfall.
_SUNNY_HOURS = range(9, 16)
_COMPLIANCE = 0.6


def _misreporting(cases: Cases) -> Section:
    gains: dict[str, list[float]] = {}
    for place, truth in enumerate(customers(cases.source())):
        gains[f"{truth['name']} (θ = {truth['theta']})"] = own = []
        for claim in _CLAIMS:
            source = cases.source()
            customers(source)[place]["reported_theta"] = claim
            own.append(by_customer(cases.clear(source))["surplus"].iloc[place])
    table = pd.DataFrame(gains, index=pd.Index(_CLAIMS, name="claimed θ"))
    return Section(
        "Beyond the paper: what a customer gains by misreporting θ, in $",
        "The market clears anew for each claim, with the others honest. Honesty earns nothing, and "
        "understating θ earns more: the compatibility constraint only orders the surpluses.",
        table.reset_index(),
        [lines(table, "Gain by claimed type", "$")],
    )


def _delivery(cases: Cases) -> Section:
    price = grid_price(cases.source())
    source = cases.source(contracts={"penalty": price.tolist()})
    shares = [_COMPLIANCE if hour in _SUNNY_HOURS else 1 for hour in price.index]
    customers(source)[-1]["compliance"] = shares
    columns = ["customer", "contracted", "delivered", "payment", "penalty", "surplus"]
    # A central solution has no delivery that could differ from it.
    bidding = Cases(cases.name, "mesa") if cases.mode == "central" else cases
    return Section(
        "Beyond the paper: delivered against contracted curtailment (stand-in)",
        f"Customer 3 delivers {_COMPLIANCE:.0%} in hours 9 to 15. It is paid for what it delivers, "
        "and pays the grid price for the rest. In kWh and $.",
        bidding.clear(source).tables["contracts"][columns],
    )


def second_case_sections(cases: Cases) -> dict[str, Section]:
    source = cases.source()
    result = cases.clear(source)
    contracts = result.tables["contracts"]
    ours = {
        "fuel": cost_of(result, "generator"),
        "incentives": contracts["payment"].sum(),
        "grid (stand-in)": cost_of(result, "grid"),
        "value of curtailment (stand-in)": -contracts["value"].sum(),
    }
    theirs = dict(zip(ours, _published_schedule_costs(source), strict=True))
    costs = [(name, theirs[name], ours[name]) for name in ours]
    renewables = supply(result)[["wind", "pv", "utility"]]
    return {
        "case-2-costs": Section(
            "Case 2: the published schedule beside our optimum, in $",
            "Both are costed at the stand-in prices, so ours must be no dearer in total.",
            comparison([*costs, ("total (stand-in)", sum(theirs.values()), result.total_cost)]),
            [lines(renewables, "Wind, sun and the grid (Figure 7, on stand-ins)", "MW")],
        ),
        "table-9": Section(
            "Table 9: curtailment (MWh) and incentives ($)",
            "The incentives cannot match: they follow the lost prices.",
            beside(published(9), by_customer(result), "{} (stand-in)"),
        ),
        "table-11": Section(
            "Table 11: the weight w in case 2, in $ and MWh",
            "Compare directions, not digits.",
            beside(published(11), by_weight(cases), "w = {} (stand-in)"),
        ),
    }


def _published_schedule_costs(source: Source) -> list[float]:
    """Tables A.20 and A.21, with all the wind and sun, and the grid taking what is left over."""
    curtailed, generated = published("A.20"), published("A.21")
    fuel = sum(
        (unit["quadratic"] * output**2 + unit["linear"] * output).sum()
        for unit, (_, output) in zip(devices(source, "generator"), generated.items(), strict=True)
    )
    incentives = sum(
        (terms["k1"] * x**2 + terms["k2"] * (1 - terms["theta"]) * x).sum()
        for terms, (_, x) in zip(customers(source), curtailed.items(), strict=True)
    )
    load, wind, sun = (
        pd.Series(next(devices(source, kind))["power"]) for kind in ("fixed_load", "wind", "pv")
    )
    relief, price = curtailed.sum(axis=1), grid_price(source).to_numpy()
    bought = load - wind - sun - generated.sum(axis=1) - relief
    return [fuel, incentives, (price * bought).sum(), -(price * relief).sum()]
