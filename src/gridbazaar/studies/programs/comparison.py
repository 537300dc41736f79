"""Which demand-response program should this microgrid run?"""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from gridbazaar.common.errors import SolveError, located
from gridbazaar.common.validation import validated
from gridbazaar.market.programs.schema import PROGRAMS, Uncertainty, Weights
from gridbazaar.results.tables import SlotTables
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.simulation.runner import Mode
from gridbazaar.studies.programs.runs import (
    BASE,
    INDICES,
    PUBLISHED_WEIGHTS,
    SCALINGS,
    Job,
    Measured,
    Progress,
    indices,
    points,
    running,
    solve_all,
)
from gridbazaar.studies.programs.sampling import MonteCarlo, Reduced, Sample

CASES = (BASE, *PROGRAMS)


@dataclass(frozen=True)
class Comparison:
    """Scenarios are numbered from 1, the likeliest first."""

    forecast: Scenario
    """With no program running, and the programs' defaults filled in."""
    mode: Mode
    weights: Weights
    reduced: Reduced
    outcomes: Sequence[Mapping[str, Measured | str]]
    """For each scenario and case, what was measured or else why it did not clear."""
    other_way: Measured | str | None
    """The likeliest scenario's base case, centrally if `mode` is a market and the reverse."""

    @cached_property
    def cleared(self) -> dict[int, Mapping[str, Measured]]:
        """The scenarios in which every case cleared. Only those compare like with like."""
        measured = (
            {case: found for case, found in by_case.items() if isinstance(found, Measured)}
            for by_case in self.outcomes
        )
        return {n: found for n, found in enumerate(measured, start=1) if len(found) == len(CASES)}

    @cached_property
    def failures(self) -> pd.DataFrame:
        rows = [
            (number, case, found)
            for number, by_case in enumerate(self.outcomes, start=1)
            for case, found in by_case.items()
            if isinstance(found, str)
        ]
        return pd.DataFrame(rows, columns=["scenario", "program", "reason"])

    @cached_property
    def probability(self) -> dict[int, float]:
        """Of each scenario that cleared, scaled to add up to 1."""
        chances = {n: self.reduced.samples[n - 1].probability for n in self.cleared}
        return {number: chance / sum(chances.values()) for number, chance in chances.items()}

    @cached_property
    def runs(self) -> pd.DataFrame:
        """The indices and the score of each case in each scenario."""
        hours, frames = self.forecast.setting.time.hours, []
        for number, found in self.cleared.items():
            table = pd.DataFrame([indices(found[case], found[BASE], hours) for case in CASES])
            score = points(table, self.weights).sum(axis=1)
            table["saving"] = table["total_cost"][0] - table["total_cost"]
            labels = {"scenario": number, "probability": self.probability[number], "program": CASES}
            frames.append(pd.DataFrame(labels).join(table).assign(score=score))
        return pd.concat(frames, ignore_index=True)

    @cached_property
    def expected(self) -> pd.DataFrame:
        """Each figure's mean over the scenarios, indexed by program."""
        return self._mean(self.runs.drop(columns=["scenario", "probability", "program", "score"]))

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """Best first, with the points that each index gave."""
        earned, runs = points(self.expected, self.weights), self.runs
        is_best = runs["score"] >= runs.groupby("scenario")["score"].transform("max") - 1e-9
        chance = self._mean(is_best.to_frame())["score"].rename("chance_of_first")
        return _ranked(earned).join(chance).join(earned.add_suffix("_points")).reset_index()

    @cached_property
    def scalings(self) -> pd.DataFrame:
        """The rank and the score of each case under each way to scale the indices, best first."""
        tables = {name: _ranked(points(self.expected, self.weights, name)) for name in SCALINGS}
        return pd.concat(tables, names=["scaling"]).reset_index()

    @cached_property
    def spread(self) -> pd.DataFrame:
        """Each index over the scenarios. `saving` is the base case's cost less the program's."""
        runs = self.runs
        values = runs[[*INDICES, "saving"]]
        mean, by_program = self._mean(values), values.groupby(runs["program"], sort=False)
        deviations = values - mean.loc[runs["program"]].to_numpy()
        figures = {
            "mean": mean,
            "deviation": self._mean(deviations**2) ** 0.5,
            "lowest": by_program.min(),
            "highest": by_program.max(),
        }
        stacked = pd.DataFrame({name: table.stack() for name, table in figures.items()})
        return stacked.rename_axis(["program", "index"]).reset_index()

    @cached_property
    def load_curves(self) -> pd.DataFrame:
        """The expected demand in each slot, with a column per case."""
        time = self.forecast.setting.time
        curves = {
            case: sum(self.probability[n] * found[case].load for n, found in self.cleared.items())
            for case in CASES
        }
        return SlotTables(time).frame(np.arange(time.count), curves)

    def _mean(self, values: pd.DataFrame) -> pd.DataFrame:
        weighted = values.mul(self.runs["probability"], axis=0)
        return weighted.groupby(self.runs["program"], sort=False).sum()


def _ranked(earned: pd.DataFrame) -> pd.DataFrame:
    """The rank and the score of each row of points, best first."""
    score = earned.sum(axis=1)
    rank = score.round(6).rank(method="min", ascending=False).astype(int)
    return pd.DataFrame({"rank": rank, "score": score}).sort_values("rank", kind="stable")


def compare(
    scenario: Scenario,
    mode: Mode | None = None,
    weights: Mapping[str, float] | None = None,
    executor: Executor | None = None,
    on_progress: Progress | None = None,
) -> Comparison:
    forecast = running(scenario, None)
    assert forecast.setting.programs is not None
    with located("weights"):
        chosen = (
            forecast.setting.programs.weights if weights is None else validated(Weights, weights)
        )
    reduced = MonteCarlo(forecast, forecast.setting.uncertainty or Uncertainty()).reduced()
    mode = mode or ("mesa" if _needs_market(forecast) else "central")
    jobs = [
        Job(forecast, sample, program, mode)
        for sample in reduced.samples
        for program in (None, *PROGRAMS)
    ]
    # First, because a market's run may be the longest.
    checks = _commitment_check(forecast, reduced.samples[0], mode)
    solved = iter(solve_all([*checks, *jobs], executor, on_progress))
    other_way = next(solved) if checks else None
    outcomes = [{case: next(solved) for case in CASES} for _ in reduced.samples]
    found = Comparison(forecast, mode, chosen or PUBLISHED_WEIGHTS, reduced, outcomes, other_way)
    if not found.cleared:
        _, case, reason = found.failures.iloc[0]
        raise SolveError(f"no scenario cleared under every program; in the first, {case}: {reason}")
    return found


def _needs_market(scenario: Scenario) -> bool:
    """`central` knows nothing of strategies or of an agent's own forecast errors."""
    return any(agent.optimising() is not agent for agent in scenario.agents)


def _commitment_check(forecast: Scenario, sample: Sample, mode: Mode) -> list[Job]:
    has_choices = any(
        device.has_integer_choices for agent in forecast.agents for device in agent.devices
    )
    if not has_choices or _needs_market(forecast):
        return []
    return [Job(forecast, sample, None, "mesa" if mode == "central" else "central")]
