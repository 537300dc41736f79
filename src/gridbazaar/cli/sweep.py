"""`gridbazaar sweep`."""

import re
from typing import Annotated, Any, Literal

import typer

from gridbazaar.cli.terminal import OutOption, ScenarioArgument, results_folder, warn
from gridbazaar.errors import InputError, SolveError, located

commands = typer.Typer()

_RANGE = re.compile(r"\s*(\d{1,9})\.\.(\d{1,9})\s*")


@commands.command()
def sweep(
    scenario: ScenarioArgument,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="PATH=V1,V2", help="A field and its values. Repeatable."),
    ] = None,
    seeds: Annotated[str | None, typer.Option(help="Such as 1,2,3 or 1..10.")] = None,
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
    resume: Annotated[bool, typer.Option(help="Keep the runs that are already done.")] = True,
) -> None:
    """Run a scenario over a grid of its fields and seeds, into one table."""
    from gridbazaar.cli.study import present
    from gridbazaar.scenario.loader import load_scenario
    from gridbazaar.studies import sweep as sweeps
    from gridbazaar.studies.sweep_page import destination, sweep_study

    grid = _grid(settings or [])
    loaded = load_scenario(scenario)
    for warning in loaded.warnings:
        warn(warning)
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
    from gridbazaar.scenario.yaml_text import parse_yaml
    from gridbazaar.studies.sweep import MAX_RUNS

    with located(option):
        if not (ends := _RANGE.fullmatch(text)):
            return list(parse_yaml(f"[{text}]"))
        if len(span := range(int(ends[1]), int(ends[2]) + 1)) > MAX_RUNS:
            raise InputError(f"{len(span):,} runs are above the limit of {MAX_RUNS:,}")
        return list(span)
