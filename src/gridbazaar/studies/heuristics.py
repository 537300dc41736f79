"""PSO and the grey wolf optimiser on a scenario's own devices, beside its exact optimum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import get_args

import numpy as np
import pandas as pd

from gridbazaar.common.errors import InputError, located
from gridbazaar.common.seeding import stream
from gridbazaar.results.report.page import Section
from gridbazaar.scenario.loader import ScenarioLike, load_scenario
from gridbazaar.scenario.part_readers import load_mechanism
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.simulation.runner import run
from gridbazaar.studies.study import Study, lines, stacked
from gridbazaar.studies.swarms import SWARMS, Repair, SearchSpace, SwarmResult, require_searchable

RUNS, PARTICLES, ITERATIONS = 3, 1000, 100
# A population of this many numbers takes 400 MB, and PSO keeps three.
_LARGEST_POPULATION = 50_000_000


@dataclass(frozen=True)
class SwarmSettings:
    runs: int = RUNS
    particles: int = PARTICLES
    iterations: int = ITERATIONS

    def __post_init__(self) -> None:
        for name, count in vars(self).items():
            if not isinstance(count, int | np.integer) or count < 1:
                raise InputError(f"{name} should be a whole number from 1 up, not {count!r}")

    def __str__(self) -> str:
        runs = f"{self.runs} run{'s' * (self.runs > 1)}"
        return f"{runs} of {self.particles:,} particles and {self.iterations:,} iterations"


def compare_heuristics(
    scenario: ScenarioLike,
    *,
    runs: int = RUNS,
    particles: int = PARTICLES,
    iterations: int = ITERATIONS,
    repair: Repair = "in_turn",
) -> Study:
    """Search for a scenario's cheapest schedules with PSO and GWO, drawing on its `seed`.

    `repair` says how a schedule is brought into balance after each move. With `in_turn` the
    devices close the gap one at a time, in a random order. With `shared` they all move together.

    The study's tables are `heuristics`, `runs`, `progress` and the best runs' `schedules`.
    """
    loaded, effort = load_scenario(scenario), SwarmSettings(runs, particles, iterations)
    space = _space(loaded, effort, repair)
    optimum = run(loaded, "central").require_converged().total_cost or 0.0
    found = {
        name: [
            swarm(space, particles, iterations, stream(loaded.setting.seed, name, number))
            for number in range(runs)
        ]
        for name, swarm in SWARMS.items()
    }
    best = {name: min(finds, key=lambda find: find.cost) for name, finds in found.items()}
    tables = _cost_tables(found, optimum) | {"schedules": _schedules(loaded, best)}
    progress = pd.DataFrame({name: find.progress for name, find in best.items()})
    progress = progress.replace(np.inf, np.nan).assign(optimum=optimum).rename_axis("iteration")
    units = loaded.setting.units
    figures = [lines(progress, "Cost of the best run", units.currency)]
    for name, rows in tables["schedules"].groupby("solver", sort=False):
        labelled = rows.assign(label=rows["agent"] + ": " + rows["device"], supply=-rows["power"])
        wide = labelled.pivot_table(index="slot", columns="label", values="supply")
        figures.append(stacked(wide, f"Supply in the best {name} run", units.power))
    return Study(
        title=f"{loaded.name}: heuristics beside the optimum",
        lead=f"The exact optimum is {optimum:,.3f} {units.currency}.",
        sections=[Section("PSO and GWO", f"{effort}.", tables["heuristics"], figures)],
        tables=tables | {"progress": progress.reset_index()},
    )


def _space(scenario: Scenario, effort: SwarmSettings, repair: Repair) -> SearchSpace:
    if repair not in get_args(Repair):
        raise InputError(f"repair should be 'in_turn' or 'shared', not {repair!r}")
    setting = scenario.setting
    if setting.time.day_count > 1:
        raise InputError("time: a swarm searches one clearing, so give slots in place of days")
    if not load_mechanism(setting, scenario.folder).minimises_cost:
        raise InputError("market: a swarm minimises the total cost, so it needs welfare")
    if any(agent.bus for agent in scenario.agents):
        raise InputError("a swarm does not search within a network's limits")
    horizon = setting.horizon()
    for agent in scenario.agents:
        for device in agent.devices:
            with located(f"agent '{agent.name}': device '{device.name}'"):
                require_searchable(device, horizon)
    devices = [device for agent in scenario.agents for device in agent.devices]
    space = SearchSpace(devices, horizon, repair)
    if space.lower.size * effort.particles > _LARGEST_POPULATION:
        most = _LARGEST_POPULATION // space.lower.size
        raise InputError(f"particles: with {space.lower.size:,} variables the limit is {most:,}")
    return space


def _cost_tables(
    found: Mapping[str, Sequence[SwarmResult]], optimum: float
) -> dict[str, pd.DataFrame]:
    rows = [
        (name, number, find.cost if np.isfinite(find.cost) else np.nan)
        for name, finds in found.items()
        for number, find in enumerate(finds, start=1)
    ]
    runs = pd.DataFrame(rows, columns=["solver", "run", "cost"])
    summary = runs.groupby("solver", sort=False)["cost"].agg(
        feasible_runs="count", best="min", mean="mean", worst="max"
    )
    summary["optimum"] = optimum
    summary["gap_percent"] = 100 * (summary["best"] - optimum) / (abs(optimum) or np.nan)
    return {"heuristics": summary.reset_index(), "runs": runs}


def _schedules(scenario: Scenario, best: Mapping[str, SwarmResult]) -> pd.DataFrame:
    """A solver that found nothing feasible has no rows."""
    labels = [(agent.name, device.name) for agent in scenario.agents for device in agent.devices]
    rows = [
        (name, slot, *label, power + 0.0)
        for name, find in best.items()
        if np.isfinite(find.cost)
        for label, schedule in zip(labels, find.schedules, strict=True)
        for slot, power in enumerate(schedule)
    ]
    return pd.DataFrame(rows, columns=["solver", "slot", "agent", "device", "power"])
