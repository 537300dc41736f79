"""The comparison as a study: its answer, its sections and its tables."""

from collections.abc import Mapping
from concurrent.futures import Executor

import numpy as np
import pandas as pd

from gridbazaar.results.page import Section
from gridbazaar.runner import Mode
from gridbazaar.scenario.loader import ScenarioLike, load_scenario
from gridbazaar.studies.programs import charts, inputs
from gridbazaar.studies.programs.charts import LABELS
from gridbazaar.studies.programs.comparison import Comparison, compare
from gridbazaar.studies.programs.indices import BASE, INDICES, Measured
from gridbazaar.studies.programs.solving import Progress
from gridbazaar.studies.study import Study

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
        stand_ins=inputs.stand_ins(found.forecast),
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
            [charts.ranking(found.ranking)],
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
            charts.load_curves(found.load_curves, found.forecast.setting.time, units),
        ),
        Section(
            "Spread over the scenarios",
            f"The cost that each program saves, in {units.currency}.",
            _shown(
                found.spread.query("index == 'saving' and program != @BASE").drop(columns="index")
            ),
            [charts.savings(found.runs, units)],
        ),
        Section("Scenarios", _reduction(found), _shown(tables["scenarios"])),
        Section(
            "Commitment",
            "The likeliest scenario with no program: the cost after the market's commit step, "
            "and the exact cost from one central problem.",
            _shown(tables["commitment"].dropna(axis=1, how="all")),
        ),
        Section("Terms", f"Prices are in {units.price}.", _shown(inputs.terms(found.forecast))),
    ]
    return [section for section in sections if section.table is not None and len(section.table)]


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    named = table.replace({"program": LABELS})
    return named.rename(columns=lambda column: column.replace("_", " "))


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
