"""`gridbazaar report`."""

from pathlib import Path
from typing import Annotated

import typer

from gridbazaar.cli.terminal import say, warn

commands = typer.Typer()


@commands.command()
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The results of a run.")],
) -> None:
    """Draw report.html again from a run's result files."""
    from gridbazaar.results.storage import redraw

    result, page = redraw(folder)
    if not result.converged:
        warn(f"this run did not clear: {result.summary['reason']}")
    say(f"The report is {page}")
