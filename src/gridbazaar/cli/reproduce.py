"""`gridbazaar reproduce`."""

from importlib import import_module
from typing import Annotated, Literal

import typer

from gridbazaar.cli.study import present
from gridbazaar.cli.terminal import OutOption, live_progress, results_folder

commands = typer.Typer()


@commands.command()
def reproduce(
    paper: Annotated[Literal["longe", "nwulu", "jordehi", "brooks", "imani"], typer.Argument()],
    out: OutOption = None,
) -> None:
    """Print a paper's published figures beside ours."""
    from gridbazaar.results.files import require_writable

    folder = results_folder(out, f"reproduce-{paper}")
    require_writable(folder)
    with live_progress(f"Reproducing {paper}"):
        study = import_module(f"gridbazaar.studies.papers.{paper}").reproduce()
    present(study, folder)
