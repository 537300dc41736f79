"""What the commands share: their arguments, and how they print a run or a study."""

import logging
import re
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.logging import RichHandler
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from gridbazaar.common.errors import SolveError
from gridbazaar.common.progress import reported_to

if TYPE_CHECKING:
    import pandas as pd

    from gridbazaar.market.outcome import Round
    from gridbazaar.studies.study import Study

# No markup and no emoji codes: names from a scenario must print as they are.
out = Console(markup=False, emoji=False, highlight=False)
err = Console(markup=False, emoji=False, highlight=False, stderr=True)

ScenarioArgument = Annotated[
    str,
    typer.Argument(metavar="SCENARIO", help="A scenario file, or the name of a bundled example."),
]
OutOption = Annotated[
    Path | None, typer.Option("--out", help="Where results go.", show_default="results/NAME")
]


def say(message: str, style: str = "") -> None:
    out.print(Text(message, style), soft_wrap=True)


def complain(message: str) -> None:
    err.print(Text.assemble(("error: ", "bold red"), message), soft_wrap=True)


def warn(*messages: str) -> None:
    for message in messages:
        err.print(Text.assemble(("warning: ", "bold yellow"), message), soft_wrap=True)


def results_folder(chosen: Path | None, name: str) -> Path:
    """The chosen folder, or else one under `results` with the name made safe for a path."""
    return chosen or Path("results", re.sub(r"[^\w-]+", "-", name).strip("-")[:60] or "run")


@contextmanager
def live_progress(title: str, days: int = 1) -> Iterator[Callable[["Round"], None]]:
    """Show each stage of the work and each round, with the market's warnings above them."""
    handler = RichHandler(console=err, show_time=False, show_path=False, level=logging.WARNING)
    logger = logging.getLogger("gridbazaar")
    logger.addHandler(handler)
    text = TextColumn("{task.description}", markup=False)
    columns = (SpinnerColumn(), text, TimeElapsedColumn())
    try:
        with Progress(*columns, console=err, transient=True, disable=not err.is_terminal) as bar:
            task, estimate = bar.add_task(title), TimeLeft()

            def show_stage(stage: str, done: int, count: int) -> None:
                state = ""
                if done < count:
                    state = f": {stage}, {done / count:.0%}{estimate(stage, done, count)}"
                bar.update(task, description=title + state)

            def show_round(latest: "Round") -> None:
                if bar.disable:
                    return
                left = estimate("clearing", latest.day, days)
                day = f"day {latest.day + 1} of {days}{left}, " if days > 1 else ""
                state = f"round {latest.round} ({latest.phase}), imbalance {latest.imbalance:.1e}"
                bar.update(task, description=f"{title}: {day}{state}")

            with reported_to(show_stage):
                yield show_round
    finally:
        logger.removeHandler(handler)


class TimeLeft:
    """Says how long the rest of a stage will take, at its pace so far."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._stage, self._words = clock, "", ""
        self._began, self._done_at_first, self._done = 0.0, 0, 0

    def __call__(self, stage: str, done: int, count: int) -> str:
        if stage != self._stage or done < self._done or not self._done:
            # The first part is left out of the pace, as it also loads the libraries.
            self._stage, self._words = stage, ""
            self._began, self._done_at_first = self._clock(), done
        elif done > self._done and (spent := self._clock() - self._began) >= 1:
            left = spent * (count - done) / (done - self._done_at_first)
            self._words = f", {timedelta(seconds=round(left))} left"
        self._done = done
        return self._words


_MOST_LIMITS = 3


def conclude(summary: Mapping[str, Any], folder: Path, warned: Collection[str] = ()) -> None:
    """Print how the run went, and exit with status 3 unless it converged."""
    from gridbazaar.results.faults import fault_notices
    from gridbazaar.results.report import money

    fresh = [warning for warning in summary["warnings"] if warning not in warned]
    warn(*fault_notices(summary)[:10], *fresh[:10])
    if summary["status"] != "converged":
        complain(f"{summary['status'].replace('_', ' ')}: {summary['reason']}")
        say(f"The partial results of this run are in {folder}")
        raise typer.Exit(SolveError.exit_status)
    units = summary["units"]
    how = "solved centrally" if summary["mode"] == "central" else f"in {summary['rounds']} rounds"
    say(f"{summary['name']}: converged, {how}", "bold green")
    if summary.get("savings"):
        say(f"  {money.gain_in_words(summary)}")
    if errors := money.forecast_cost_in_words(summary):
        say(f"  {errors}")
    if (cost := money.community_cost_apart(summary)) is not None:
        say(f"  Community cost   {cost:z,.2f} {units['currency']} (members' bills and own costs)")
    if summary["total_cost"] is not None:
        say(f"  Total cost       {summary['total_cost']:,.2f} {units['currency']}")
    say(f"  Gap              {money.gap_in_words(summary)}")
    before = summary.get("baselines", {}).get("optimised", {})
    say(f"  Peak supply      {_beside(summary, before, 'peak', ' ' + units['power'])}")
    say(f"  Peak to average  {_beside(summary, before, 'peak_to_average')}")
    if summary.get("imported") is not None:
        say(
            f"  Energy supplied  {_beside(summary, before, 'imported', ' ' + units['power'] + 'h')}"
        )
    if network := summary.get("network"):
        say(f"  AC check         {_ac_check(network, units['power'])}")
    if limits := summary.get("binding_limits"):
        hours = [f"{label} for {n * summary['step_hours']:g} h" for label, n in limits.items()]
        more = f"; and {len(hours) - _MOST_LIMITS:,} more" * (len(hours) > _MOST_LIMITS)
        say(f"  Limits reached   {'; '.join(hours[:_MOST_LIMITS])}{more}")
    if "savings" in summary:
        out.print(_savings(summary["savings"], units["currency"]))
    say(f"Results are in {folder}")


def _beside(now: Mapping[str, Any], before: Mapping[str, Any], key: str, unit: str = "") -> str:
    shown = "-" if now[key] is None else f"{now[key]:,.2f}{unit}"
    return f"{shown} ({before[key]:,.2f}{unit} optimising alone)" if before.get(key) else shown


def _ac_check(network: Mapping[str, Any], unit: str) -> str:
    findings = [f"losses {network['losses']:,.6g} {unit}h"]
    if network["lowest_voltage"] is not None:
        findings.append(f"lowest voltage {network['lowest_voltage']:.6f} pu")
    return f"{network['ac_check']}: {', '.join(findings)}"


_SAVINGS = {
    "saved_by_trading": "Saved by trading",
    "saved_by_scheduling": "by scheduling",
    "saved_by_assets": "by PV, battery",
}


def _savings(savings: Mapping[str, Mapping[str, float]], currency: str) -> Table:
    table = Table("Type", box=box.SIMPLE)
    for title in ("Homes", f"Paid, {currency}", *_SAVINGS.values()):
        table.add_column(title, justify="right")
    for kind, row in savings.items():
        saved = [f"{row[key]:z,.2f}" for key in _SAVINGS]
        table.add_row(kind, f"{row['homes']:,}", f"{row['paid']:,.2f}", *saved)
    return table


_MOST_ROWS, _PROSE_WIDTH = 60, 24


def present(study: "Study", folder: Path) -> None:
    study.save(folder)
    say(study.title, "bold green")
    out.print(study.lead)
    for section in study.sections:
        if section.table is not None and len(section.table) <= _MOST_ROWS:
            say(f"\n{section.title}", "bold")
            out.print(section.text, *_tables(section.table, section.decimals))
    if study.stand_ins:
        say("Stand-ins", "bold")
        out.print("\n".join(f"- {stand_in}" for stand_in in study.stand_ins))
    say(f"The tables and report.html are in {folder}")


def _tables(frame: "pd.DataFrame", decimals: int | None) -> Iterator[Table]:
    """The table, split into parts that repeat the first column if the terminal is too narrow."""
    from gridbazaar.results.report.page import column_texts, heading, is_numeric

    heads = [heading(name) for name in frame.columns]
    cells = [column_texts(column, decimals) for _, column in frame.items()]
    numeric = [is_numeric(column) for _, column in frame.items()]
    widths = [_least_width(head, texts) for head, texts in zip(heads, cells, strict=True)]
    for part in _parts(widths):
        table = Table(box=box.SIMPLE, pad_edge=False, collapse_padding=True)
        for place in part:
            if numeric[place]:
                table.add_column(heads[place], justify="right", width=widths[place])
            else:
                table.add_column(heads[place], overflow="fold")
        for row in zip(*(cells[place] for place in part), strict=True):
            table.add_row(*row)
        yield table


def _least_width(head: str, texts: list[str]) -> int:
    words = [word for text in (head, *texts) for word in text.split()]
    longest = max(map(len, texts), default=1)
    return max(*map(len, words), min(longest, _PROSE_WIDTH), 1)


def _parts(widths: list[int]) -> list[list[int]]:
    parts = [[0]] if widths else []
    for place in range(1, len(widths)):
        needed = sum(widths[other] + 2 for other in (*parts[-1], place)) + 1
        if needed > out.width and len(parts[-1]) > 1:
            parts.append([0])
        parts[-1].append(place)
    return parts
