"""What the commands share: the consoles, the usual arguments and live progress."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Console
from rich.logging import RichHandler
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

if TYPE_CHECKING:
    from gridbazaar.market.outcome import Round

# No markup and no emoji codes: names from a scenario must print as they are.
out = Console(markup=False, emoji=False, highlight=False)
err = Console(markup=False, emoji=False, highlight=False, stderr=True)

ScenarioArgument = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A scenario file, or a bundled name.")
]
OutOption = Annotated[
    Path | None, typer.Option("--out", help="Where results go.", show_default="results/NAME")
]


def say(message: str, style: str = "") -> None:
    out.print(Text(message, style), soft_wrap=True)


def complain(message: str) -> None:
    err.print(Text.assemble(("error: ", "bold red"), message), soft_wrap=True)


def warn(message: str) -> None:
    err.print(Text.assemble(("warning: ", "bold yellow"), message), soft_wrap=True)


def results_folder(chosen: Path | None, name: str) -> Path:
    """The chosen folder, or one under `results` whatever the name holds."""
    return chosen or Path("results", re.sub(r"[^\w-]+", "-", name).strip("-")[:60] or "run")


@contextmanager
def live_progress(title: str) -> Iterator[Callable[["Round"], None]]:
    """Show each round as it is played, and the market's warnings above it."""
    handler = RichHandler(console=err, show_time=False, show_path=False, level=logging.WARNING)
    logger = logging.getLogger("gridbazaar")
    logger.addHandler(handler)
    text = TextColumn("{task.description}", markup=False)
    columns = (SpinnerColumn(), text, TimeElapsedColumn())
    try:
        with Progress(*columns, console=err, transient=True, disable=not err.is_terminal) as bar:
            task = bar.add_task(title)

            def show(latest: "Round") -> None:
                day = f"day {latest.day + 1}, " if latest.day else ""
                state = f"round {latest.round} ({latest.phase}), imbalance {latest.imbalance:.1e}"
                bar.update(task, description=f"{title}: {day}{state}")

            yield show
    finally:
        logger.removeHandler(handler)
