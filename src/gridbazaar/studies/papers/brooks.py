"""Brooks, Jiang and Sun's microgrid: elastic loads, scheduled wind and spinning reserve."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from gridbazaar.devices.weather import power_coefficient
from gridbazaar.results.report.page import Section
from gridbazaar.results.result import Result
from gridbazaar.simulation.runner import Mode
from gridbazaar.studies.papers.cases import Cases, devices, hourly_prices, paper_study, supply
from gridbazaar.studies.study import Study, comparison, lines, stacked

_THETAS = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8)
_PRICE_RISES = (0, 8, 16, 24, 32, 40, 64)
_RESERVES = (0, 10, 20, 30, 40)
_EMISSIONS = 0.7
_CHANGES: Mapping[str, Mapping[str, Mapping[str, float]]] = {
    "base": {},
    "linear fuel term 35": {"generator": {"linear": 35}},
    "K2 = 67.5": {"elastic_load": {"k2": 67.5}},
    "θ = 0.5": {"elastic_load": {"theta": 0.5}},
    "fuel multiplier 0.875": {"generator": {"fuel_multiplier": 0.875}},
    "carbon at 10 £/kg": {"generator": {"emissions": _EMISSIONS, "carbon_price": 10}},
    "selling price 9": {"scheduled_wind": {"sell": 9}},
}
_STAND_INS = (
    "The spinning reserve of 10 kW.",
    "The wind: 50 seeded samples, each of 8 speeds an hour drawn evenly below Table III's.",
    "The turbine's swept area of 660 m², and the formula for its power coefficient.",
    f"The generators' emissions of {_EMISSIONS} kg/kWh, and the carbon price.",
)


def reproduce(mode: Mode = "mesa") -> Study:
    cases = Cases("brooks", mode)
    results = {name: cases.result(**change) for name, change in _CHANGES.items()}
    types = _by_type(cases)
    dearer = _by_price_rise(cases)
    sections = {
        "comparison": Section(
            "What the paper states",
            "It has no table of results, only charts and these remarks on them. The last two rows "
            "are read from the sweeps below, so they are only as fine as their steps.",
            _statements(results, types, dearer),
            [
                stacked(supply(results[name]), f"Figure {number} (stand-in): {name}", "kW")
                for number, name in enumerate(list(_CHANGES)[:3], start=1)
            ],
        ),
        "sensitivity": Section(
            "Sensitivity (stand-in wind)",
            "Costs are in £ and net of the users' benefit; energy is in kWh. The cost with no wind "
            "rests only on the stand-in reserve.",
            _sensitivity(cases, results),
        ),
        "theta": Section(
            "The users' type θ, in hour 1, in kW",
            table=types.reset_index(),
            figures=[lines(types, "Hour 1 by θ (Figure 4)", "kW")],
        ),
        "wind_prices": Section(
            "Dearer shortfalls and surpluses, in hour 1, in kW",
            "The selling price stops at the buying price: above it the cost is not convex.",
            dearer.reset_index(),
            [lines(dearer, "Hour 1 by the rise in price (Figure 5)", "kW")],
        ),
        "reserve": _reserve(cases),
    }
    lead = (
        "The paper's wind draws and reserve are not given, so its charts can be matched only in "
        f"direction. With stand-ins the base case costs {results['base'].total_cost:,.2f} £, net "
        "of the users' benefit and the surplus wind that is sold."
    )
    return paper_study("Brooks, Jiang and Sun: elastic demand and wind", lead, sections, _STAND_INS)


def _elastic(result: Result) -> pd.Series:
    return -supply(result)[["user-1", "user-2"]].sum(axis=1)


def _first_hour(result: Result) -> dict[str, float]:
    wind = supply(result)["scheduled_wind"]
    return {"elastic load": _elastic(result)[1], "scheduled wind": wind[1]}


def _by_type(cases: Cases) -> pd.DataFrame:
    rows = [_first_hour(cases.result(elastic_load={"theta": theta})) for theta in _THETAS]
    return pd.DataFrame(rows, index=pd.Index(_THETAS, name="θ"))


def _by_price_rise(cases: Cases) -> pd.DataFrame:
    [wind] = devices(cases.source(), "scheduled_wind")
    buy, sell = np.array(wind["buy"]), np.array(wind["sell"])
    rows = []
    for rise in _PRICE_RISES:
        raised = {"buy": buy + rise, "sell": np.minimum(sell + rise, buy)}
        row: dict[str, float] = {}
        for field, price in raised.items():
            powers = _first_hour(cases.result(scheduled_wind={field: price.tolist()}))
            row |= {f"{name}, {field} raised": power for name, power in powers.items()}
        rows.append(row)
    return pd.DataFrame(rows, index=pd.Index(_PRICE_RISES, name="rise, £/kWh"))


def _statements(
    results: Mapping[str, Result], types: pd.DataFrame, dearer: pd.DataFrame
) -> pd.DataFrame:
    base = results["base"]
    wind = base.tables["scheduled_wind"]
    at_limit = np.isclose(wind["scheduled"], 35, atol=0.01)
    short = wind["expected_wind"] < wind["scheduled"]
    rise = _elastic(results["linear fuel term 35"]) - _elastic(base)
    load = types["elastic load"]
    unmoved = load.index[np.isclose(load, load.iloc[-1], atol=0.01)]
    unscheduled = dearer.index[dearer["scheduled wind, buy raised"] < 1]
    peak = max(map(power_coefficient, np.linspace(1, 13, 1201)))
    return comparison(
        [
            ("Highest power coefficient (stand-in formula)", 0.48, peak),
            ("Hours with wind scheduled at 35 kW (stand-in)", 3, at_limit.sum()),
            ("Hours short of wind (stand-in)", 3, short.sum()),
            ("Most extra load with fuel at 35, kW (stand-in)", 5, rise.max()),
            ("θ from which hour 1's load stays put", 0.5, unmoved.min()),
            ("Rise in buy that ends hour 1's wind, £/kWh", 32, unscheduled.min()),
        ]
    )


def _sensitivity(cases: Cases, results: Mapping[str, Result]) -> pd.DataFrame:
    becalmed = {"scheduled_wind": {"samples": [0]}}
    return pd.DataFrame(
        {
            "case": name,
            "cost": result.total_cost,
            "elastic load": _elastic(result).sum(),
            "generated": supply(result)[["gen-1", "gen-2"]].to_numpy().sum(),
            "scheduled wind": supply(result)["scheduled_wind"].sum(),
            "cost with no wind": cases.result(**{**_CHANGES[name], **becalmed}).total_cost,
        }
        for name, result in results.items()
    )


def _reserve(cases: Cases) -> Section:
    results = {held: cases.result(market={"reserve": held}) for held in _RESERVES}
    prices = pd.DataFrame(
        {f"{held} kW": hourly_prices(result)["reserve_price"] for held, result in results.items()}
    )
    table = pd.DataFrame(
        {
            "reserve, kW": held,
            "cost": result.total_cost,
            "highest reserve price": result.prices["reserve_price"].max(),
            "paid for reserve": result.bills.set_index("agent")["reserve"]["operator"],
        }
        for held, result in results.items()
    )
    return Section(
        "Beyond the paper: the price of reserve (stand-in wind)",
        "The operator buys it from the generators, in £.",
        table,
        [lines(prices, "Reserve price by requirement", "£/kWh")],
    )
