"""Printing and saving a study."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.table import Table

from gridbazaar.cli.terminal import out, say

if TYPE_CHECKING:
    import pandas as pd

    from gridbazaar.studies.study import Study

_MOST_ROWS = 60


def present(study: "Study", folder: Path) -> None:
    study.save(folder)
    say(study.title, "bold green")
    out.print(study.lead)
    for section in study.sections:
        if section.table is not None and len(section.table) <= _MOST_ROWS:
            say(f"\n{section.title}", "bold")
            out.print(section.text, _table(section.table))
    if study.stand_ins:
        say("Stand-ins", "bold")
        out.print("\n".join(f"- {stand_in}" for stand_in in study.stand_ins))
    say(f"The tables and report.html are in {folder}")


def _table(frame: "pd.DataFrame") -> Table:
    table = Table(box=box.SIMPLE, pad_edge=False, collapse_padding=True)
    for name, kind in frame.dtypes.items():
        numeric = kind.kind in "iuf"
        table.add_column(str(name), justify="right" if numeric else "left", overflow="fold")
    for row in frame.itertuples(index=False):
        table.add_row(*map(_cell, row))
    return table


def _cell(value: Any) -> str:
    if value is None or value != value:
        return "-"
    if isinstance(value, float):
        return f"{round(value, 3) + 0.0:,.{2 if abs(value) >= 10 else 3}f}"
    return str(value)
