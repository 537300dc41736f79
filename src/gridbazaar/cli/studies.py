"""The commands made of many runs: `reproduce`, `sweep`, `check-strategy` and `programs`."""

import re
from collections.abc import Iterable
from importlib import import_module
from inspect import signature
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from rich.progress import Progress

from gridbazaar.cli.output import (
    OutOption,
    ScenarioArgument,
    err,
    live_progress,
    present,
    results_folder,
    say,
    warn,
)
from gridbazaar.common.errors import InputError, SolveError, located

commands = typer.Typer()


def _writable_folder(chosen: Path | None, name: str, inputs: Iterable[Path] = ()) -> Path:
    from gridbazaar.results.files import require_writable

    folder = results_folder(chosen, name)
    require_writable(folder, inputs)
    return folder


@commands.command()
def reproduce(
    paper: Annotated[Literal["longe", "nwulu", "jordehi", "brooks", "imani"], typer.Argument()],
    out: OutOption = None,
    mode: Annotated[
        Literal["mesa", "processes", "central"] | None,
        typer.Option(
            help="How to clear the market. It does not apply to longe.",
            show_default="mesa; central for imani",
        ),
    ] = None,
    full: Annotated[
        bool,
        typer.Option(
            "--full",
            help=(
                "Run the slow cases: jordehi's 30 runs of 10,000 particles, or imani's 14-bus "
                "system."
            ),
        ),
    ] = False,
) -> None:
    """Print a paper's published figures beside ours."""
    reproduction = import_module(f"gridbazaar.studies.papers.{paper}").reproduce
    options = {name: value for name, value in {"mode": mode, "full": full}.items() if value}
    for name in options.keys() - signature(reproduction).parameters.keys():
        raise InputError(f"--{name} does not apply to {paper}")
    folder = _writable_folder(out, f"reproduce-{paper}")
    with live_progress(f"Reproducing {paper}"):
        study = reproduction(**options)
    present(study, folder)


@commands.command()
def heuristics(
    scenario: ScenarioArgument,
    out: OutOption = None,
    runs: Annotated[int, typer.Option(min=1, help="The number of seeded runs of each solver.")] = 3,
    particles: Annotated[
        int, typer.Option(min=1, help="The number of particles or wolves.")
    ] = 1000,
    iterations: Annotated[
        int, typer.Option(min=1, help="The number of iterations in each run.")
    ] = 100,
) -> None:
    """Compare particle swarm and grey wolf optimisation with a scenario's exact optimum."""
    from gridbazaar.scenario.loader import load_scenario
    from gridbazaar.studies.heuristics import compare_heuristics

    loaded = load_scenario(scenario)
    folder = _writable_folder(out, f"heuristics-{loaded.name}", loaded.inputs)
    with live_progress(f"Searching {loaded.name}"):
        study = compare_heuristics(loaded, runs=runs, particles=particles, iterations=iterations)
    present(study, folder)


@commands.command()
def misreport(
    scenario: ScenarioArgument,
    agent: Annotated[
        str, typer.Argument(help="The name of an agent or a group, or a pattern with * and ?.")
    ],
    out: OutOption = None,
    fields: Annotated[
        list[str] | None,
        typer.Option(
            "--field",
            help="What to misreport: `costs`, or a field such as battery.wear. You can repeat it.",
        ),
    ] = None,
    factors: Annotated[
        list[float] | None,
        typer.Option(
            "--factor", help="The reported value as a multiple of the true one. You can repeat it."
        ),
    ] = None,
) -> None:
    """Measure what an agent gains by misreporting its costs or its limits."""
    from gridbazaar.scenario.loader import load_scenario
    from gridbazaar.studies.misreporting import FACTORS, measure_misreporting

    loaded = load_scenario(scenario)
    folder = _writable_folder(out, f"misreport-{loaded.name}", loaded.inputs)
    with live_progress(f"Misreporting in {loaded.name}"):
        study = measure_misreporting(loaded, agent, fields=fields or (), factors=factors or FACTORS)
    present(study, folder)


_RANGE = re.compile(r"\s*(\d{1,9})\.\.(\d{1,9})\s*")


@commands.command()
def sweep(
    scenario: ScenarioArgument,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="PATH=V1,V2", help="A field and the values to try. You can repeat it."
        ),
    ] = None,
    seeds: Annotated[
        str | None, typer.Option(help="The seeds to run, such as 1,2,3 or 1..10.")
    ] = None,
    track: Annotated[
        list[str] | None,
        typer.Option(metavar="AGENT", help="Add columns for an agent, a group or a pattern."),
    ] = None,
    out: OutOption = None,
    mode: Annotated[Literal["mesa", "central"], typer.Option(help="How each run clears.")] = "mesa",
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local processes.", show_default="one per core")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    resume: Annotated[
        bool, typer.Option(help="Reuse the runs that an earlier sweep has finished.")
    ] = True,
) -> None:
    """Run a scenario for every combination of some fields' values and seeds, into one table."""
    from gridbazaar.scenario.loader import load_scenario
    from gridbazaar.studies import sweep as sweeps
    from gridbazaar.studies.sweep_files import destination, sweep_study

    grid = _grid(settings or [])
    loaded = load_scenario(scenario)
    warn(*loaded.warnings)
    folder = results_folder(out, f"{loaded.name}-sweep")
    table = sweeps.sweep(
        loaded,
        grid,
        seeds=None if seeds is None else _values("--seeds", seeds),
        mode=mode,
        track=track or (),
        out=folder,
        resume=resume,
        workers=workers,
        scheduler=scheduler,
    )
    present(sweep_study(loaded.setting, table, [*grid, "seed"]), destination(folder, table))
    if not (table["status"] == "converged").any():
        raise SolveError("no run converged")


def _grid(settings: list[str]) -> dict[str, list[object]]:
    grid: dict[str, list[object]] = {}
    for setting in settings:
        path, equals, values = (part.strip() for part in setting.partition("="))
        if not equals:
            raise InputError(f"--set '{setting}' should read PATH=V1,V2")
        if path in grid:
            raise InputError(f"--set names '{path}' twice; put its values in one list")
        grid[path] = _values(f"--set {path}", values)
    return grid


def _values(option: str, text: str) -> list[Any]:
    """Values as a scenario file writes them, or a range of whole numbers."""
    from gridbazaar.scenario.yaml_reader import parse_yaml
    from gridbazaar.studies.sweep import MAX_RUNS

    with located(option):
        if not (ends := _RANGE.fullmatch(text)):
            return list(parse_yaml(f"[{text}]"))
        if len(span := range(int(ends[1]), int(ends[2]) + 1)) > MAX_RUNS:
            raise InputError(f"{len(span):,} runs are above the limit of {MAX_RUNS:,}")
        return list(span)


@commands.command()
def check_strategy(
    strategy: Annotated[str, typer.Argument(help="module:Class, or a strategy's name.")],
    options: Annotated[
        str, typer.Option(help="The strategy's options, such as '{share: 0.2}'.")
    ] = "{}",
    scenario: Annotated[str | None, typer.Option(help="Try it in this scenario.")] = None,
    agent: Annotated[
        str | None, typer.Option(help="The agent in that scenario that uses the strategy.")
    ] = None,
) -> None:
    """Check that a strategy answers quotes, converges, delivers its bids and is repeatable."""
    from gridbazaar.scenario.yaml_reader import parse_yaml
    from gridbazaar.studies import strategy_check

    with located("--options"):
        if not isinstance(given := parse_yaml(options), dict):
            raise InputError("should be a mapping such as '{share: 0.2}'")
    found = strategy_check.check_strategy(strategy, given, scenario=scenario, agent=agent)
    say(str(found))
    if not found:
        raise typer.Exit(InputError.exit_status)


ModeOption = Annotated[
    Literal["mesa", "processes", "central"] | None,
    typer.Option(
        help="How each run clears.", show_default="central; mesa if agents have strategies"
    ),
]
WeightOption = Annotated[
    list[str] | None,
    typer.Option(
        "--weight",
        metavar="INDEX=WEIGHT",
        help="Rank by your own weights, as in total_cost=2. Repeat it for each index that counts.",
    ),
]


@commands.command()
def programs(
    scenario: ScenarioArgument,
    out: OutOption = None,
    mode: ModeOption = None,
    weight: WeightOption = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Runs at once.", show_default="one per core")
    ] = None,
) -> None:
    """Compare and rank the demand-response programs."""
    from gridbazaar.common.workers import LocalPool
    from gridbazaar.scenario.loader import load_scenario
    from gridbazaar.studies.programs.report import compare_programs

    weights = dict(map(_weight, weight)) if weight else None
    loaded = load_scenario(scenario)
    warn(*loaded.warnings)
    folder = _writable_folder(out, f"programs-{loaded.name}", loaded.inputs)
    bar = Progress(console=err, transient=True, disable=not err.is_terminal)
    task = bar.add_task("Comparing programs", total=None)
    with bar, LocalPool(workers) as pool:
        study = compare_programs(
            loaded,
            mode,
            weights=weights,
            executor=pool,
            on_progress=lambda done, total: bar.update(task, completed=done, total=total),
        )
    present(study, folder)


def _weight(written: str) -> tuple[str, float]:
    index, _, value = written.partition("=")
    try:
        return index.strip().replace("-", "_"), float(value)
    except ValueError:
        raise InputError(f"--weight: '{written}' should look like total_cost=0.5") from None
