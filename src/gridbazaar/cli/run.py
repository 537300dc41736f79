"""`gridbazaar run`."""

from typing import Annotated, Literal

import typer

from gridbazaar.cli.summary import conclude
from gridbazaar.cli.terminal import OutOption, ScenarioArgument, live_progress, results_folder, warn

commands = typer.Typer()

ModeOption = Annotated[
    Literal["mesa", "processes", "central"],
    typer.Option(help="In this process, as processes over ZeroMQ, or as one problem."),
]


@commands.command()
def run(
    scenario: ScenarioArgument,
    out: OutOption = None,
    mode: ModeOption = "mesa",
    processes: Annotated[
        int | None, typer.Option(min=1, help="Pack the agents into this many processes.")
    ] = None,
) -> None:
    """Clear a scenario and write its results."""
    from gridbazaar import runner
    from gridbazaar.results.files import require_writable
    from gridbazaar.scenario.loader import load_scenario

    loaded = load_scenario(scenario)
    for warning in loaded.warnings:
        warn(warning)
    folder = results_folder(out, loaded.name)
    require_writable(folder)
    with live_progress(loaded.name) as show:
        result = runner.run(loaded, mode, processes=processes, on_round=show)
    conclude(result.summary, result.save(folder))
