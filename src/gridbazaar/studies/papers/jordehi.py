"""Jordehi, Javadi and Catalão's islanded dispatch: the market, PSO and the grey wolf optimiser."""

from dataclasses import replace

import pandas as pd

from gridbazaar.results.report.figures import Figure
from gridbazaar.results.report.page import Section
from gridbazaar.results.result import Result
from gridbazaar.simulation.runner import Mode
from gridbazaar.studies.heuristics import SwarmSettings, compare_heuristics
from gridbazaar.studies.papers.cases import Cases, hourly_prices, paper_study, supply
from gridbazaar.studies.study import Study, comparison, lines, stacked

_PAPERS_EFFORT = SwarmSettings(runs=30, particles=10_000, iterations=100)
_USUAL_EFFORT = SwarmSettings()
_SWARM_COSTS = {"PSO": {"best": 10914, "mean": 11030}, "GWO": {"best": 10993, "mean": 11032}}
_SWARM_COSTS_WITH_RESPONSE = {"PSO": {"best": 10416}, "GWO": {"best": 10425}}
# The hours that the paper's text speaks of.
_PRICES = {**dict.fromkeys([*range(1, 13), 24], 39.1), 14: 61.3} | dict.fromkeys(
    range(15, 21), 65.6
)
_PRICES_WITH_RESPONSE = {1: 27.7, 2: 27.7, 24: 29.6}
_CURTAILED = {1: 3.492, 2: 3.416, 24: None}
_STAND_INS = (
    "The incentive of 50 $/MWh in hours 3 to 23: the paper gives those hours only as a figure.",
    "PSO's inertia (0.9 to 0.4), acceleration (2 and 2) and speed limit (20% of each range).",
    "The repair of each hour's balance. The paper discards a particle that is out of balance, and "
    "does not say how any comes to be in balance.",
)


def reproduce(mode: Mode = "mesa", full: bool = False) -> Study:
    """`full` gives the swarms the paper's 30 runs of 10,000 particles."""
    effort = _PAPERS_EFFORT if full else _USUAL_EFFORT
    plain, responsive = (Cases(name, mode).result() for name in ("jordehi", "jordehi-dr"))
    swarms = compare_heuristics("jordehi", **vars(effort))
    # A few small runs are enough to show what the repair does, so `full` does not enlarge them.
    usual = vars(_USUAL_EFFORT)
    repairs = {
        "one unit at a time": compare_heuristics("jordehi", **usual) if full else swarms,
        "shared by headroom": compare_heuristics("jordehi", **usual, repair="shared"),
    }
    # With the incentives lost there is nothing to compare many runs with.
    single = replace(effort, runs=1)
    responsive_swarms = compare_heuristics("jordehi-dr", **vars(single))
    sections = {
        "costs": Section(
            "Cost without demand response, $",
            f"The market's cost stands beside the paper's best. The swarms made {effort}; the "
            f"paper's made {_PAPERS_EFFORT}.",
            _costs(plain, swarms, _SWARM_COSTS, ""),
            [_supply_chart(plain), *swarms.sections[0].figures],
        ),
        "repairs": Section(
            "How the repair of the balance changes the swarms' cost, $",
            "At the optimum all units but one are at a limit. Sharing each hour's gap among all "
            "units pulls them off their limits, whereas closing it one unit at a time leaves "
            f"the others where they are. Each row is from {_USUAL_EFFORT}.",
            _by_repair(repairs),
        ),
        "prices": Section(
            "Prices without demand response, $/MWh",
            "A dash is an hour that the paper does not state.",
            comparison(
                (f"Hour {hour}", _PRICES.get(hour), price)
                for hour, price in enumerate(plain.prices["price"], start=1)
            ),
            [_price_chart(plain, responsive)],
        ),
        "response": Section(
            "Demand response in the hours whose incentive is known",
            "Up to 40% of the demand can be curtailed.",
            _known_hours(responsive),
        ),
        "response_costs": Section(
            "Cost with demand response, $",
            f"These cannot match, as 21 incentives are stand-ins. The swarms made {single}.",
            _costs(responsive, responsive_swarms, _SWARM_COSTS_WITH_RESPONSE, " (stand-in)"),
            [_supply_chart(responsive), *responsive_swarms.sections[0].figures],
        ),
    }
    lead = (
        f"The market clears at {plain.total_cost:,.2f} $. The problem is a linear program, so no "
        "heuristic can do better; the paper's best run cost 10,914 $."
    )
    title = "Jordehi, Javadi and Catalão: islanded dispatch"
    study = paper_study(title, lead, sections, _STAND_INS)
    return replace(study, tables={**study.tables, **swarms.tables})


def _costs(
    result: Result, swarms: Study, published: dict[str, dict[str, int]], mark: str
) -> pd.DataFrame:
    ours = swarms.tables["heuristics"].set_index("solver").to_dict(orient="index")
    rows = [
        (f"{solver}, {figure}{mark}", cost, ours[solver][figure])
        for solver, costs in published.items()
        for figure, cost in costs.items()
    ]
    return comparison([(f"Market{mark}", published["PSO"]["best"], result.total_cost), *rows])


def _by_repair(studies: dict[str, Study]) -> pd.DataFrame:
    tables = {repair: study.tables["heuristics"] for repair, study in studies.items()}
    both = pd.concat(tables, names=["repair"]).reset_index("repair")
    return both[["solver", "repair", "best", "mean", "worst"]].sort_values("solver", kind="stable")


def _known_hours(result: Result) -> pd.DataFrame:
    price, curtailed = hourly_prices(result)["price"], supply(result)["responsive-load"]
    return comparison(
        [
            *((f"Price in hour {h}, $/MWh", p, price[h]) for h, p in _PRICES_WITH_RESPONSE.items()),
            *((f"Curtailed in hour {h}, MW", x, curtailed[h]) for h, x in _CURTAILED.items()),
        ]
    )


def _supply_chart(result: Result) -> Figure:
    return stacked(supply(result).drop(columns="fixed_load"), "Supply on the market", "MW")


def _price_chart(plain: Result, responsive: Result) -> Figure:
    prices = {
        "without demand response": hourly_prices(plain)["price"],
        "with it (stand-in incentives)": hourly_prices(responsive)["price"],
    }
    return lines(pd.DataFrame(prices), "Price", "$/MWh")
