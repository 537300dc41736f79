"""Running a scenario over a grid of its fields and seeds, into a table with a row per run."""

import json
import logging
import math
import re
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from gridbazaar.common.errors import InputError, UnreachableError, suggestion
from gridbazaar.common.fields import folded
from gridbazaar.common.members import picked
from gridbazaar.common.plugins import describe_failure
from gridbazaar.common.workers import LocalPool
from gridbazaar.results.faults import day_ranges, fault_notices
from gridbazaar.results.files import require_writable
from gridbazaar.results.result import Result
from gridbazaar.scenario.loader import ScenarioLike, load_scenario
from gridbazaar.scenario.overrides import changed
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.simulation.runner import Mode, run
from gridbazaar.studies.executors import dask_executor
from gridbazaar.studies.sweep_files import Fingerprints, Row, SweepJournal, destination, sweep_study

Measure: TypeAlias = Callable[[Result], Mapping[str, object]]

ERROR = "error"
"""The status of a run that ended with no result."""
_MECHANISM = "market.mechanism"


@dataclass(frozen=True)
class Experiment:
    """What the runs of a sweep have in common."""

    source: Mapping[str, Any]
    folder: Path
    mode: Mode
    track: Sequence[str]
    measure: Measure | None

    def load(self, changes: Mapping[str, object]) -> Scenario:
        return load_scenario(changed(self.source, changes), folder=self.folder)

    def row(self, changes: Mapping[str, object]) -> Row:
        # Faults go in the row; printed by a worker, they would not say which run had them.
        logging.getLogger("gridbazaar").addHandler(_SILENCE)
        try:
            return {name: _plain(value) for name, value in self._measured(changes).items()}
        except (Exception, SystemExit) as error:
            return failed(error)

    def _measured(self, changes: Mapping[str, object]) -> Row:
        result = run(self.load(changes), self.mode)
        row = _outcome(result)
        if result.converged:
            row |= _figures(result)
            if _MECHANISM in changes:
                row |= _compared(result, self.load({**changes, _MECHANISM: "welfare"}))
            for pattern in self.track:
                row |= _of_agents(result, pattern)
            row |= self.measure(result) if self.measure else {}
        return row


_SILENCE = logging.NullHandler()


def failed(error: BaseException) -> Row:
    return {"status": ERROR, "reason": describe_failure(error)}


def _outcome(result: Result) -> Row:
    summary = result.summary
    faults = fault_notices(summary)
    days = [f"{name}: {day_ranges(days)}" for name, days in summary["fault_days"].items()]
    return {
        "status": result.status,
        "reason": "; ".join(filter(None, [summary["reason"], *faults[:1]])),
        "missing": len(faults),
        "rounds": summary["rounds"],
        **({"fault_days": "; ".join(days)} if days else {}),
    }


def _figures(result: Result) -> Row:
    summary, bills = result.summary, result.bills
    row = {
        "total_cost": result.total_cost,
        "community_cost": result.community_cost,
        "mean_price": result.prices["price"].mean(),
        "peak": summary["peak"],
        "peak_to_average": summary["peak_to_average"],
    }
    if (unmet := result.tables.get("unmet")) is not None:
        row["unmet"] = unmet["energy"].sum()
    if savings := summary.get("savings"):
        for saving in ("saved_by_market", "saved_by_trading", "saved_by_scheduling"):
            row[saving] = sum(homes[saving] for homes in savings.values())
    paid = bills.groupby("type")["paid"].sum()
    return row | {f"paid_{kind}": amount for kind, amount in paid.items()}


def _compared(result: Result, reference: Scenario) -> Row:
    """The figures by which mechanisms differ: welfare, volume, prices and who gains."""
    bills, hours = result.bills.set_index("agent"), result.summary["step_hours"]
    net = result.schedules.groupby(["agent", "slot"])["power"].sum().unstack(fill_value=0)
    members = net[(bills["type"] != "utility").reindex(net.index)]
    local = np.minimum(members.clip(lower=0).sum(), -members.clip(upper=0).sum())
    costs = result.tables["devices"].groupby("agent")["cost"].sum()
    net_costs = bills["paid"].add(costs, fill_value=0).groupby(bills["type"]).sum()
    row: Row = {
        "volume": net.clip(lower=0).to_numpy().sum() * hours,
        "local_volume": local.sum() * hours,
        "price_deviation": result.prices["price"].std(ddof=0),
        **{f"net_cost_{kind}": amount for kind, amount in net_costs.items()},
    }
    # What energy is worth to an agent with no devices is unknown, and so is the optimum.
    if all(spec.devices for spec in reference.participants):
        optimum, total = run(reference, "central").total_cost, result.total_cost
        if optimum is not None and total is not None:
            row = {"optimum": optimum, "welfare_lost": total - optimum, **row}
    return row


def _of_agents(result: Result, pattern: str) -> Row:
    def total(table: pd.DataFrame, column: str) -> float:
        return float(table.loc[table["agent"].isin(names), column].sum())

    names = picked(pattern, result.bills["agent"].tolist())
    if not result.summary["faults"].keys().isdisjoint(names):
        # A failed agent is billed for its fallback schedule, which says nothing of its strategy.
        return {}
    paid, cost = total(result.bills, "paid"), total(result.tables["devices"], "cost")
    return {f"paid:{pattern}": paid, f"net_cost:{pattern}": paid + cost}


def _plain(value: Any) -> object:
    """As it will read back from the journal."""
    value = value.item() if getattr(value, "shape", None) == () else value
    if not isinstance(value, int | float | str | None):
        raise InputError(f"a measure should be a number or a text, not a {type(value).__name__}")
    return value


MAX_RUNS = 100_000


def sweep(
    scenario: ScenarioLike,
    grid: Mapping[str, Iterable[object]] | None = None,
    *,
    seeds: Iterable[int] | None = None,
    mode: Literal["mesa", "central"] = "mesa",
    track: Iterable[str] = (),
    measure: Measure | None = None,
    out: str | PathLike[str] | None = None,
    resume: bool = True,
    workers: int | None = None,
    scheduler: str | Executor | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Run every combination of `grid`'s values with every seed, and return a row for each run.

    `grid` maps the paths of a scenario's fields to lists of values. A run that fails still gets a
    row, which says why. `track` adds columns for the agents that a pattern picks, and `measure`
    adds any others from each converged result. With `out`, the table is written to that folder, and
    the sweep resumes from what it finds there. `scheduler` is a Dask address or any executor.
    """
    if mode not in ("mesa", "central"):
        raise InputError(f"a sweep runs in the mode mesa or central, not '{mode}'")
    base = load_scenario(scenario)
    patterns = [track] if isinstance(track, str) else list(track)
    experiment = Experiment(base.source, base.folder, mode, patterns, measure)
    runs = _runs(grid or {}, seeds, base.setting.seed)
    _check(experiment, base, runs[0])
    executor = _executor(scheduler, workers)
    if out is not None:
        require_writable(Path(out), base.inputs)
    journal = None if out is None else SweepJournal(Path(out))
    keys = _keys(experiment, runs) if journal else [str(number) for number in range(len(runs))]
    earlier = journal.rows if journal and resume else {}
    rows = {key: row for key, row in earlier.items() if row.get("status", ERROR) != ERROR}
    waiting = {key: changes for key, changes in zip(keys, runs, strict=True) if key not in rows}
    with (
        _progress(len(runs), len(runs) - len(waiting), progress) as advance,
        closing(_finished(experiment, waiting, executor)) as finished,
    ):
        for key, rows[key] in finished:
            if journal:
                journal.add(key, rows[key])
            advance()
    table = _table(runs, [rows[key] for key in keys])
    if out is not None:
        sweep_study(base.setting, table, list(runs[0])).save(destination(Path(out), table))
    return table


def _runs(
    grid: Mapping[str, Iterable[object]], seeds: Iterable[int] | None, seed: int
) -> list[dict[str, object]]:
    if seeds is not None and "seed" in grid:
        raise InputError("the seeds are given twice; give them either as seeds or in the grid")
    axes = {path: _values(path, values) for path, values in grid.items()}
    axes["seed"] = axes.pop("seed", []) or _values("seeds", [seed] if seeds is None else seeds)
    for value in axes["seed"]:
        if type(value) is not int or value < 0:
            raise InputError(f"a seed is a whole number from 0, not {value!r}")
    if (count := math.prod(map(len, axes.values()))) > MAX_RUNS:
        raise InputError(f"{count:,} runs are above the limit of {MAX_RUNS:,}")
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def _values(path: str, given: object) -> list[object]:
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise InputError(f"'{path}' needs a list of values, not {given!r}")
    values = [value.item() if isinstance(value, np.generic) else value for value in given]
    if not values:
        raise InputError(f"'{path}' has no values")
    return values


def _check(experiment: Experiment, base: Scenario, first: Mapping[str, object]) -> None:
    """Refuse a misspelt path, which would fail every run. A bad value fails only its own."""
    changed(experiment.source, first)
    names = [agent.name for agent in base.agents]
    try:
        names += [agent.name for agent in experiment.load(first).agents]
    except InputError as error:
        steps = {folded(step) for path in first for step in path.split(".")}
        if steps & set(map(folded, re.findall("unknown field '(.*?)'", str(error)))):
            raise
    for pattern in experiment.track:
        if not picked(pattern, names):
            raise InputError(f"cannot track '{pattern}': {suggestion(pattern, names)}")


def _keys(experiment: Experiment, runs: Sequence[Mapping[str, object]]) -> list[str]:
    fingerprints = Fingerprints(experiment.folder)
    common = fingerprints.of(
        [value for name, value in vars(experiment).items() if name != "folder"]
    )
    return [fingerprints.of([common, changes]) for changes in runs]


def _executor(
    scheduler: str | Executor | None, workers: int | None
) -> AbstractContextManager[Executor]:
    if scheduler is None:
        return LocalPool(workers)
    if workers is not None:
        raise InputError("a number of workers is for the local pool; a scheduler has its own")
    return dask_executor(scheduler) if isinstance(scheduler, str) else nullcontext(scheduler)


def _finished(
    experiment: Experiment,
    waiting: Mapping[str, Mapping[str, object]],
    place: AbstractContextManager[Executor],
) -> Generator[tuple[str, Row], None, None]:
    """Yields each run's key and row, as it ends."""
    if not waiting:
        return
    with place as executor:
        calls = {executor.submit(experiment.row, changes): key for key, changes in waiting.items()}
        try:
            for call in as_completed(calls):
                if call.cancelled():
                    raise UnreachableError(
                        "the scheduler dropped the sweep; run it again to resume"
                    )
                yield calls[call], failed(error) if (error := call.exception()) else call.result()
        finally:
            for call in calls:
                call.cancel()


@contextmanager
def _progress(total: int, done: int, wanted: bool) -> Iterator[Callable[[], None]]:
    console = Console(stderr=True)
    shown = wanted and (console.is_terminal or console.is_jupyter)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=console, disable=not shown) as bar:
        task = bar.add_task("sweep", total=total, completed=done)
        yield lambda: bar.advance(task)


def _table(runs: Sequence[Mapping[str, object]], rows: Sequence[Row]) -> pd.DataFrame:
    settings = pd.DataFrame([{path: _shown(value) for path, value in run.items()} for run in runs])
    measured = pd.DataFrame(rows)
    usual = ["status", "reason", "missing", "rounds", "total_cost"]
    measured = measured.reindex(columns=list(dict.fromkeys([*usual, *measured.columns])))
    measured = measured.astype({"missing": "Int64", "rounds": "Int64", "total_cost": float})
    return pd.concat([settings, measured.drop(columns=settings.columns, errors="ignore")], axis=1)


def _shown(value: object) -> object:
    """A value as one cell."""
    if isinstance(value, int | float | str | None):
        return value
    if isinstance(value, type):
        return value.__name__
    if isinstance(value, Mapping | list | tuple | np.ndarray):
        return json.dumps(
            value.tolist() if isinstance(value, np.ndarray) else value, default=_shown
        )
    is_described = type(value).__str__ is not object.__str__
    return str(value) if is_described else f"{type(value).__name__}({_shown(vars(value))})"
