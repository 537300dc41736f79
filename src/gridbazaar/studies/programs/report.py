"""The comparison as a study: its answer, its sections and its tables."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from gridbazaar.common.arrays import Array
from gridbazaar.common.fields import Units
from gridbazaar.market.programs.schema import PROGRAMS, Uncertainty
from gridbazaar.market.programs.terms import offer
from gridbazaar.results.report.figures import GREY, PALETTE, Figure, axis, figure, points
from gridbazaar.results.report.page import Section
from gridbazaar.scenario.loader import ScenarioLike, load_scenario
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.simulation.runner import Mode
from gridbazaar.studies.programs.comparison import CASES, Comparison, compare
from gridbazaar.studies.programs.runs import (
    BASE,
    INDICES,
    SCALINGS,
    Measured,
    Progress,
    value_of_lost_load,
)
from gridbazaar.studies.programs.sampling import failing_parts
from gridbazaar.studies.study import Study, steps
from gridbazaar.time.timeline import Timeline
from gridbazaar.time.windows import Window

_COSTS = ("operation_cost", "incentives", "penalties")


def compare_programs(
    scenario: ScenarioLike,
    mode: Mode | None = None,
    *,
    weights: Mapping[str, float] | None = None,
    executor: Executor | None = None,
    on_progress: Progress | None = None,
) -> Study:
    """Rank the six demand-response programs, and none, on a scenario under its uncertainty.

    `mode` is by default `central`, or `mesa` if an agent has a strategy or a forecast error.
    `weights` maps indices to their weights, and one that is left out counts for nothing. The runs
    go to `executor`, or else to a pool of local processes. `on_progress(done, total)` follows them.
    """
    return as_study(compare(load_scenario(scenario), mode, weights, executor, on_progress))


def as_study(found: Comparison) -> Study:
    tables = {
        "ranking": found.ranking,
        "scalings": found.scalings,
        "indices": found.expected.reset_index(),
        "spread": found.spread,
        "runs": found.runs,
        "load_curves": found.load_curves,
        "scenarios": _scenarios(found),
        "commitment": _commitment(found),
        "failures": found.failures,
    }
    return Study(
        title=f"Demand-response programs for {found.forecast.name}",
        lead=_answer(found),
        sections=_sections(found, tables),
        tables=tables,
        stand_ins=stand_ins(found.forecast),
    )


def _answer(found: Comparison) -> str:
    ranking, money = found.ranking, found.forecast.setting.units.currency
    first = ranking.loc[ranking["rank"] == 1, "program"].tolist()
    answer = f"{' and '.join(LABELS[case] for case in first)} "
    answer += "tie for first." if first[1:] else "ranks first."
    if first[0] != BASE:
        best, base = found.expected.loc[first[0]], found.expected.loc[BASE]
        answer += (
            f" Under {LABELS[first[0]]} the expected cost goes from {base['total_cost']:,.2f} to "
            f"{best['total_cost']:,.2f} {money}, and the customers' profit changes by "
            f"{best['customer_profit']:+,.2f}."
        )
    others = found.scalings.query("rank == 1 and program not in @first")["program"].unique()
    if len(others):
        rivals = " or ".join(LABELS[case] for case in others)
        answer += f" With another scaling of the indices, {rivals} ranks first."
    if failed := len(found.outcomes) - len(found.cleared):
        kept = sum(found.reduced.samples[number - 1].probability for number in found.cleared)
        answer += (
            f" This leaves out {failed} of {len(found.outcomes)} scenarios, with a probability of "
            f"{1 - kept:.1%}, because they did not clear."
        )
    runs = [run for by_case in found.cleared.values() for run in by_case.values()]
    if unproven := sum(not run.proven for run in runs):
        answer += f" In {unproven} of {len(runs)} runs the commitment was not proven the best."
    return answer


def _sections(found: Comparison, tables: Mapping[str, pd.DataFrame]) -> list[Section]:
    units = found.forecast.setting.units
    weights = ", ".join(f"{name.replace('_', ' ')} {weight:g}" for name, weight in found.weights)
    sections = [
        Section(
            "Ranking",
            "Each index is scaled from its worst case to its best, and weighted: "
            f"{weights}. The chance of first ranks each scenario by itself.",
            _shown(found.ranking[["rank", "program", "score", "chance_of_first"]]),
            [ranking(found.ranking)],
        ),
        Section(
            "The rank under other scalings",
            "The indices have different units, so they are scaled before they are weighted, and "
            "that choice can change the order. The ranking above divides each index by its range. "
            "The other columns divide it by its largest value, divide it by its standard "
            "deviation, or use only the order of the cases.",
            _shown(_ranks_by_scaling(found)),
        ),
        Section(
            "Did not clear",
            "These scenarios are left out of every figure, for all programs.",
            _shown(found.failures),
        ),
        Section(
            "The seven indices: money",
            f"Expected values, in {units.currency}. The total cost is the operation, shedding "
            "included, plus incentives less penalties. The profit is the gain over no program.",
            _shown(tables["indices"][["program", *INDICES[:2], *_COSTS]]),
        ),
        Section(
            "The seven indices: load",
            f"Expected values, in {units.power} and {units.energy}; the load factor in percent.",
            _shown(tables["indices"][["program", *INDICES[2:], "energy_shed"]]),
            load_curves(found.load_curves, found.forecast.setting.time, units),
        ),
        Section(
            "Spread over the scenarios",
            f"The cost that each program saves, in {units.currency}.",
            _shown(
                found.spread.query("index == 'saving' and program != @BASE").drop(columns="index")
            ),
            [savings(found.runs, units)],
        ),
        Section("Scenarios", _reduction(found), _shown(tables["scenarios"])),
        Section(
            "Commitment",
            "The likeliest scenario with no program: the cost after the market's commit step, "
            "and the exact cost from one central problem.",
            _shown(tables["commitment"].dropna(axis=1, how="all")),
        ),
        Section("Terms", f"Prices are in {units.price}.", _shown(terms(found.forecast))),
    ]
    return [section for section in sections if section.table is not None and len(section.table)]


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    named = table.replace({"program": LABELS})
    return named.rename(columns=lambda column: column.replace("_", " "))


def _ranks_by_scaling(found: Comparison) -> pd.DataFrame:
    wide = found.scalings.pivot(index="program", columns="scaling", values="rank")
    ordered = wide.loc[found.ranking["program"], list(SCALINGS)]
    return ordered.add_prefix("by_").rename_axis(columns=None).reset_index()


def _scenarios(found: Comparison) -> pd.DataFrame:
    hours = found.forecast.setting.time.hours
    rows = [
        (
            number,
            sample.probability,
            sum(int(out.sum()) for out in sample.outages.values()) * hours,
            ", ".join(part.name for part in sample.outages) or "none",
        )
        for number, sample in enumerate(found.reduced.samples, start=1)
    ]
    return pd.DataFrame(rows, columns=["scenario", "probability", "outage_hours", "parts_out"])


def _reduction(found: Comparison) -> str:
    kept = _scenarios(found)
    return (
        f"{len(kept)} kept by forward reduction from {found.reduced.drawn:,} drawn, and solved in "
        f"the mode '{found.mode}'. They have {kept['probability'] @ kept['outage_hours']:.2f} "
        f"expected hours of outage, against {found.reduced.outage_hours:.2f} in all those drawn."
    )


def _commitment(found: Comparison) -> pd.DataFrame:
    """Empty if no device has a whole choice to make."""
    columns = ["market", "exact", "gap_percent", "note"]
    if found.other_way is None:
        return pd.DataFrame(columns=columns)
    both = [found.outcomes[0][BASE], found.other_way]
    if found.mode == "central":
        both.reverse()
    market, exact = (run.operation if isinstance(run, Measured) else np.nan for run in both)
    gap = 100 * (market - exact) / abs(exact) if exact else np.nan
    note = next((run for run in both if isinstance(run, str)), None)
    if any(isinstance(run, Measured) and not run.proven for run in both):
        note = note or "the central commitment was not proven the best"
    return pd.DataFrame([(market, exact, gap, note)], columns=columns)


LABELS = {case: case.upper() for case in CASES} | {BASE: "No program", "ic": "I/C"}
_COLOURS = dict(zip(CASES, [GREY, *PALETTE], strict=False))


def ranking(table: pd.DataFrame) -> Figure:
    bar = {"type": "bar", "orientation": "h", "y": table["program"].map(LABELS).tolist()}
    return figure(
        "Score, by the index that earned it",
        [{**bar, "x": points(table[f"{i}_points"]), "name": i.replace("_", " ")} for i in INDICES],
        barmode="stack",
        xaxis=axis("Points of 100"),
        yaxis={"autorange": "reversed"},
        legend={"traceorder": "normal"},
    )


def load_curves(curves: pd.DataFrame, time: Timeline, units: Units) -> list[Figure]:
    when = (
        curves["time"].rename("Time")
        if time.start
        else (curves["slot"] * time.hours).rename("Hour")
    )
    changes = curves[list(CASES[1:])].sub(curves[BASE], axis=0)
    return [
        _lines(when, curves[list(CASES)], "Expected load", units),
        _lines(when, changes, "Change from the load with no program", units),
    ]


def savings(runs: pd.DataFrame, units: Units) -> Figure:
    """A dot for each scenario, whose area is its probability."""
    dots = [
        {
            "type": "scatter",
            "mode": "markers",
            "x": [LABELS[case]] * len(rows),
            "y": points(rows["saving"]),
            "text": [f"scenario {number}" for number in rows["scenario"]],
            "marker": {
                "size": points(4 + 30 * rows["probability"] ** 0.5),
                "color": _COLOURS[case],
            },
        }
        for case in CASES[1:]
        for rows in [runs[runs["program"] == case]]
    ]
    y_axis = axis(f"Saving ({units.currency})")
    return figure("Cost saved in each scenario", dots, yaxis=y_axis, showlegend=False)


def _lines(when: "pd.Series[Any]", table: pd.DataFrame, title: str, units: Units) -> Figure:
    chart = steps(table.set_index(when).rename(columns=LABELS), title, f"Power ({units.power})")
    chart["layout"]["colorway"] = [_COLOURS[case] for case in table.columns]
    return chart


def terms(forecast: Scenario) -> pd.DataFrame:
    """Each program as it was run, defaults included."""
    programs, horizon = forecast.setting.programs, forecast.setting.time.whole()
    assert programs is not None
    # An emergency's incentive only shows while it is called.
    emergency = programs.edrp.model_copy(update={"events": horizon.full(1)})
    rows = []
    for program in PROGRAMS:
        offered = offer(programs.model_copy(update={"active": program, "edrp": emergency}), horizon)
        if offered.price is not None:
            rows.append((program, f"a price of {_span(offered.price)}"))
            continue
        called = offered.incentive > 0
        when = "during outages" if program == "edrp" else f"for {called.sum() * horizon.hours:g} h"
        text = f"an incentive of {_span(offered.incentive[called])} {when}"
        if program == "ic":
            text += f"; {programs.ic.refusal:.0%} refuse, and pay {_span(offered.penalty[called])}"
        rows.append((program, text))
    return pd.DataFrame(rows, columns=["program", "terms"])


def stand_ins(forecast: Scenario) -> list[str]:
    """The inputs that are defaults because the scenario does not give them."""
    programs, units = forecast.setting.programs, forecast.setting.units
    assert programs is not None and programs.periods is not None
    uncertainty = forecast.setting.uncertainty or Uncertainty()
    written = dict(forecast.source.get("programs") or {}), dict(uncertainty)
    given = {key for section in written for key, value in section.items() if value is not None}
    rates = {rule.of: rule for rule in failing_parts(forecast, None).values()}
    unpriced = ", ".join(program for program in PROGRAMS if program not in {*given, "rtp"})
    defaults = {
        "participation": f"{programs.participation:.0%} of each fixed load takes part.",
        "elasticity": "The elasticities are those of Imani and others.",
        "base_price": f"The base price is the mean, {programs.base_price:.4g} {units.price}.",
        "periods": f"The periods follow the load: low {_hours(programs.periods.low)}; "
        f"peak {_hours(programs.periods.peak)}.",
        "terms": unpriced and f"The terms of {unpriced} are multiples of the base price.",
        "lost_load": f"Lost load costs {value_of_lost_load(forecast):.4g} {units.price}.",
        "outages": " ".join(
            f"A {kind} fails every {1 / rule.failure_rate:,.0f} h, for {1 / rule.repair_rate:g} h."
            for kind, rule in rates.items()
        ),
    }
    return [text for key, text in defaults.items() if text and key not in given]


def _span(values: Array) -> str:
    ends = (np.min(values), np.max(values)) if len(values) else (0,)
    return " to ".join(dict.fromkeys(f"{end:.4g}" for end in ends))


def _hours(windows: tuple[Window, ...]) -> str:
    return ", ".join(f"{start:02.0f}:00-{end:02.0f}:00" for start, end in windows) or "never"
