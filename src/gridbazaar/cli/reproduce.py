"""`gridbazaar reproduce` and `gridbazaar heuristics`."""

from importlib import import_module
from inspect import signature
from typing import Annotated, Literal

import typer

from gridbazaar.cli.study import present
from gridbazaar.cli.terminal import OutOption, ScenarioArgument, live_progress, results_folder
from gridbazaar.errors import InputError

commands = typer.Typer()


@commands.command()
def reproduce(
    paper: Annotated[Literal["longe", "nwulu", "jordehi", "brooks", "imani"], typer.Argument()],
    out: OutOption = None,
    mode: Annotated[
        Literal["mesa", "processes", "central"] | None,
        typer.Option(help="How to clear; not for longe.", show_default="mesa; central for imani"),
    ] = None,
    full: Annotated[
        bool,
        typer.Option(
            "--full", help="Slow: jordehi's 30 runs of 10,000 particles, or imani's 14-bus case."
        ),
    ] = False,
) -> None:
    """Print a paper's published figures beside ours."""
    from gridbazaar.results.files import require_writable

    reproduction = import_module(f"gridbazaar.studies.papers.{paper}").reproduce
    options = {name: value for name, value in {"mode": mode, "full": full}.items() if value}
    for name in options.keys() - signature(reproduction).parameters.keys():
        raise InputError(f"--{name} does not apply to {paper}")
    folder = results_folder(out, f"reproduce-{paper}")
    require_writable(folder)
    with live_progress(f"Reproducing {paper}"):
        study = reproduction(**options)
    present(study, folder)


@commands.command()
def heuristics(
    scenario: ScenarioArgument,
    out: OutOption = None,
    runs: Annotated[int, typer.Option(min=1, help="Seeded runs of each solver.")] = 3,
    particles: Annotated[int, typer.Option(min=1, help="The size of a swarm or pack.")] = 1000,
    iterations: Annotated[int, typer.Option(min=1, help="Moves in a run.")] = 100,
) -> None:
    """Set particle swarm and grey wolf optimisation beside a scenario's exact optimum."""
    from gridbazaar.results.files import require_writable
    from gridbazaar.scenario.loader import load_scenario
    from gridbazaar.studies.heuristics import compare_heuristics

    loaded = load_scenario(scenario)
    folder = results_folder(out, f"heuristics-{loaded.name}")
    require_writable(folder)
    with live_progress(f"Searching {loaded.name}"):
        study = compare_heuristics(loaded, runs=runs, particles=particles, iterations=iterations)
    present(study, folder)
