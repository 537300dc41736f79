"""`gridbazaar programs`."""

from typing import Annotated, Literal

import typer
from rich.progress import Progress

from gridbazaar.cli.study import present
from gridbazaar.cli.terminal import OutOption, ScenarioArgument, err, results_folder, warn
from gridbazaar.errors import InputError

commands = typer.Typer()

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
    from gridbazaar.results.files import require_writable
    from gridbazaar.scenario.loader import load_scenario
    from gridbazaar.studies.pool import LocalPool
    from gridbazaar.studies.programs.report import compare_programs

    weights = dict(map(_weight, weight)) if weight else None
    loaded = load_scenario(scenario)
    for warning in loaded.warnings:
        warn(warning)
    folder = results_folder(out, f"programs-{loaded.name}")
    require_writable(folder)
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
