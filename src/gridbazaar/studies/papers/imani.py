"""Imani and others: six demand-response programs on two microgrids, under uncertainty."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import pandas as pd

from gridbazaar.common.workers import LocalPool
from gridbazaar.results.report.page import Section
from gridbazaar.scenario.loader import load_scenario
from gridbazaar.simulation.runner import Mode
from gridbazaar.studies.programs.comparison import CASES, Comparison, compare
from gridbazaar.studies.programs.report import LABELS, as_study
from gridbazaar.studies.programs.runs import BASE, LOWER_IS_BETTER
from gridbazaar.studies.study import Study, comparison


@dataclass(frozen=True)
class Published:
    scenario: str
    ranking: tuple[str, ...]
    figures: Mapping[str, tuple[float, ...]]
    """By index, in the order of CASES."""
    best_four: Mapping[str, str]


# Sections 4.1.1 to 4.1.8 with Tables 3 and 4, and section 4.2 with Table 8. The rows called
# "energy consumption" are left out: they are a hundredth of what the peaks and load factors imply.
PUBLISHED = {
    "11-bus": Published(
        scenario="imani-11",
        ranking=("edrp", "dlc", "ic", "rtp", "tou", "cpp"),
        figures={
            "total_cost": (10895, 10102, 10140, 9845, 9542, 9770, 8995),
            "incentives_less_penalties": (0, 187, 173, 607, 0, 0, 0),
            "penalties": (0, 0, 23, 0, 0, 0, 0),
            "peak_reduction": (0, 1.9, 1.8, 0.327, 3.2, 3.5, 4.5),
            "load_factor": (53.6, 54.5, 54.4, 53.7, 54.9, 55.3, 54.9),
            "peak_to_valley": (78.3, 76.3, 76.5, 78, 74.8, 74.6, 73.6),
            "energy_reduction": (0, 6.9, 6.4, 2.9, 15.3, 10.1, 32.3),
        },
        best_four={
            "total_cost": "CPP, TOU, RTP, EDRP",
            "customer_profit": "EDRP, DLC, I/C, RTP",
            "peak_reduction": "CPP, RTP, TOU, DLC",
            "load_factor": "RTP, CPP, TOU, DLC",
            "peak_to_valley": "CPP, RTP, TOU, DLC",
            "energy_reduction": "CPP, TOU, RTP, DLC",
            "energy_consumption": "EDRP, I/C, DLC, TOU",
        },
    ),
    "14-bus": Published(
        scenario="imani-14",
        ranking=("edrp", "dlc", "ic", "cpp", "tou", "rtp"),
        figures={
            "penalties": (0, 0, 2161, 0, 0, 0, 0),
            "load_factor": (80.2, 79.6, 79.6, 79.2, 81.7, 79.2, 80),
            "peak_to_valley": (271.4, 277.8, 277.5, 296.2, 249.7, 317, 272.9),
            "energy_reduction": (0, 738.2, 673, 437.2, 64.5, 926.5, 87),
        },
        best_four={},
    ),
}
_STAND_INS = (
    "The lines, their limits, the power factor, and each bus's share of the load.",
    "The micro-turbines' buses, sizes and costs, and the battery's losses.",
    "The hourly load, wind speed, irradiance and upstream price.",
    "The wind turbines' speeds, the panels' efficiency, and their area or their buses.",
    "The failure and repair rates.",
    "On 11 buses the turbines stand at the substation and lines fail as often as turbines, so that "
    "outages leave load unsupplied, as the paper says that they do.",
    "On 11 buses: the base price of 15, the low period, and I/C being called in DLC's hours.",
    "On 14 buses: the programs' terms, which are the 11-bus ones scaled to the base price.",
    "How the indices are scaled before they are weighted.",
)
_CAUSES = (
    "EDRP pays for itself only in outages that would shed load, and our operator calls every "
    "customer in every outage. At CPP's price the paper's own formula removes all the enrolled "
    "load, which is far more than the paper reports. That makes CPP the extreme case on most "
    "indices, so its place depends on how they are scaled."
)


def reproduce(mode: Mode | None = None, full: bool = False) -> Study:
    """The 11-bus case, and with `full` the 14-bus one too, which takes minutes."""
    with LocalPool() as pool:
        found = {
            name: compare(load_scenario(PUBLISHED[name].scenario), mode, executor=pool)
            for name in (PUBLISHED if full else ["11-bus"])
        }
    return study(found)


def study(found: Mapping[str, Comparison]) -> Study:
    sections: list[Section] = []
    tables: dict[str, pd.DataFrame] = {}
    answers = []
    for name, compared in found.items():
        published, ours = PUBLISHED[name], as_study(compared)
        ranks, figures = _ranks(published, compared), _figures(published, compared)
        causes = _causes(published, compared)
        answers.append(
            f"On the {name} case the paper ranks {', '.join(ranks['published'])}; "
            f"we rank {', '.join(ranks['computed'])}. {_agreement(published, compared)}"
        )
        beside = [
            Section("The paper's ranking and ours", ours.lead, ranks),
            Section("What decides the ranking", _CAUSES, causes),
            *_best_four(published, compared),
            Section("Published figures", table=figures),
        ]
        sections += [replace(s, title=f"{name}: {s.title}") for s in [*beside, *ours.sections]]
        own = {"published_ranking": ranks, "causes": causes, "comparison": figures, **ours.tables}
        tables |= {f"{name}-{title}": table for title, table in own.items()}
    answers.append("Many inputs are stand-ins, so compare directions and not digits.")
    if "14-bus" not in found:
        answers.append("Add --full for the 14-bus case as well.")
    title = "Imani and others: six demand-response programs"
    return Study(title, " ".join(answers), sections, tables, _STAND_INS)


def _ranks(published: Published, found: Comparison) -> pd.DataFrame:
    ours = found.ranking[found.ranking["program"] != BASE]
    return pd.DataFrame(
        {
            "place": range(1, len(ours) + 1),
            "published": [LABELS[program] for program in published.ranking],
            "computed": [LABELS[program] for program in ours["program"]],
            "score": ours["score"].to_numpy(),
        }
    )


def _agreement(published: Published, found: Comparison) -> str:
    orders = found.scalings.query("program != @BASE").groupby("scaling", sort=False)["program"]
    agreeing = [f"'{name}'" for name, order in orders if tuple(order) == published.ranking]
    return (
        f"The paper does not say how it scales its indices. Of the {len(orders)} scalings that we "
        f"try, its order follows from {' and '.join(agreeing) or 'none'}."
    )


def _causes(published: Published, found: Comparison) -> pd.DataFrame:
    theirs = pd.DataFrame(published.figures, index=CASES).reindex(
        columns=["total_cost", "incentives_less_penalties", "peak_reduction"]
    )
    ours, shed = _with_net_incentives(found), found.expected["energy_shed"]
    cut_by_cpp = theirs["peak_reduction"]["cpp"], ours["peak_reduction"]["cpp"]
    return comparison(
        [
            ("Energy shed with no program, kWh", None, shed[BASE]),
            ("Energy shed under EDRP, kWh", None, shed["edrp"]),
            ("Cost that EDRP avoids for each cent paid", _payback(theirs), _payback(ours)),
            ("Peak reduction under CPP, kW", *cut_by_cpp),
        ]
    )


def _payback(figures: pd.DataFrame) -> float | None:
    """The operating cost that EDRP avoids for each unit of incentive. Above 1 it is worth it."""
    cost, paid = figures["total_cost"], figures["incentives_less_penalties"]["edrp"]
    return float((cost[BASE] - cost["edrp"] + paid) / paid) if paid > 0 else None


def _with_net_incentives(found: Comparison) -> pd.DataFrame:
    ours = found.expected
    return ours.assign(incentives_less_penalties=ours["incentives"] - ours["penalties"])


def _best_four(published: Published, found: Comparison) -> list[Section]:
    programs = found.expected.drop(BASE).rename(LABELS)
    rows = [
        (index.replace("_", " "), theirs, ", ".join(ours.index[:4]))
        for index, theirs in published.best_four.items()
        for ours in [programs[index].sort_values(ascending=index in LOWER_IS_BETTER)]
    ]
    table = pd.DataFrame(rows, columns=["index", "published", "computed"])
    return [Section("The best four by each index", table=table)] if rows else []


def _figures(published: Published, found: Comparison) -> pd.DataFrame:
    ours = _with_net_incentives(found)
    rows = [
        (index.replace("_", " "), LABELS[case], float(value), ours.loc[case, index])
        for index, values in published.figures.items()
        for case, value in zip(CASES, values, strict=True)
        if value
    ]
    return pd.DataFrame(rows, columns=["figure", "program", "published", "computed"])
