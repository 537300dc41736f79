"""Printing and saving a study."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.table import Table

from gridbazaar.cli.terminal import out, say

if TYPE_CHECKING:
    import pandas as pd

    from gridbazaar.studies.study import Study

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
    """In parts that each repeat the first column, if it is too wide for the terminal."""
    from gridbazaar.results.numbers import column_texts, heading, is_numeric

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
