"""Printing and saving a study."""

from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.console import JustifyMethod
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
            out.print(section.text, _table(section.table, section.decimals))
    if study.stand_ins:
        say("Stand-ins", "bold")
        out.print("\n".join(f"- {stand_in}" for stand_in in study.stand_ins))
    say(f"The tables and report.html are in {folder}")


def _table(frame: "pd.DataFrame", decimals: int | None) -> Table:
    from gridbazaar.results.numbers import column_texts, is_numeric

    table = Table(box=box.SIMPLE, pad_edge=False, collapse_padding=True)
    for name, column in frame.items():
        side: JustifyMethod = "right" if is_numeric(column) else "left"
        table.add_column(str(name).replace("_", " "), justify=side, overflow="fold")
    for row in zip(*(column_texts(column, decimals) for _, column in frame.items()), strict=True):
        table.add_row(*row)
    return table
