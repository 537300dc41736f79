"""Telling a table's rows of data from its totals, notes, repeated headers and other tables."""

import re

import numpy as np

from gridbazaar.common.arrays import Array, Indices
from gridbazaar.common.errors import InputError
from gridbazaar.scenario.series.cells import Kind, kind_of, plain
from gridbazaar.scenario.series.dates import DAY
from gridbazaar.scenario.series.layout import TIME_NAME, Layout
from gridbazaar.scenario.series.time_columns import TimeColumns
from gridbazaar.scenario.series.timestamps import Stamps
from gridbazaar.scenario.series.units import unit_in

_TOTALS = r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|min|max|totale|totaal)"
_TOTAL = re.compile(rf"{_TOTALS}:?")
_SUBTOTAL = re.compile(rf"\b({_TOTALS}|\w+summe|summa|suma|somme|yhteensä|razem|итого)\b")
_DATE_LIKE = re.compile(r"\d+\D{1,12}\d+\D{1,3}\d|^\d{6}|^#+$")


def rows_of_data(
    layout: Layout, columns: TimeColumns, stamps: Stamps | None, warnings: list[str]
) -> Indices:
    """Places in `layout.rows`. A row of values whose time cannot be read is refused."""
    if stamps is None:
        rows = np.arange(len(layout.rows))
        while len(rows) and _is_footer(layout.sheet.row(layout.rows[rows[-1]])):
            rows = rows[:-1]
        return rows
    unread = np.isnan(moment := stamps.moment)
    for place in np.flatnonzero(unread[:-1]):
        if _begins_another(layout, columns, moment, place):
            if (moment[place:] % DAY > 0).any():
                warnings.append(
                    f"has a second table from row {stamps.lines[place]}, which is not read"
                )
            unread = unread[:place]
            break
    rows = np.flatnonzero(~unread)
    for place in np.flatnonzero(unread):
        row = layout.sheet.row(layout.rows[place])
        if time := _broken_time(layout, columns, row, last=bool(len(rows) and place > rows[-1])):
            raise InputError(
                f"row {stamps.lines[place]} has {time}; correct it, or delete the row if it "
                "holds no reading"
            )
    return rows


def _begins_another(layout: Layout, columns: TimeColumns, moment: Array, place: np.intp) -> bool:
    """Whether a row is the header of another table, whose times do not carry on from this one's."""
    row, names = layout.sheet.row(layout.rows[place]), layout.names
    if sum(map(bool, row)) < 2 or max(map(kind_of, row)) is not Kind.WORD:
        return False
    # Exports that were joined repeat their details and their header, which may be several rows.
    details = (note for note in layout.notes.rows if len(note) == len(row) and note[0] == row[0])
    if any(details) or all(map(_is_part, row, names)) or row == layout.units[: len(row)]:
        return False
    above, below = (part[~np.isnan(part)] for part in np.split(moment, [place]))
    if not len(above) or not len(below):
        return bool(len(above))
    times = " ".join(cell for n, cell in enumerate(row) if n in columns.spent).lower()
    lines = layout.lines(slice(place - 1, place + 2))
    is_apart = lines[1] - lines[0] > lines[2] - lines[1] and len(row) == len(names)
    if set(names).isdisjoint(row) and not TIME_NAME.search(times) and not is_apart:
        return False
    daily = [not (part % DAY).any() for part in (above, below)]
    is_under_summary = daily == [True, False] and len(below) > len(above)
    overlap = below.min() <= above.max() and above.min() <= below.max()
    if daily == [False, True] or (overlap and not is_under_summary):
        return True
    changed = (
        cell != name and (cell in names or unit_in(cell) not in (None, unit_in(name)))
        for cell, name in zip(row, names, strict=False)
    )
    if any(changed) or is_under_summary:
        raise InputError(
            f"row {layout.lines()[place]} begins a table with other columns; keep one of the two "
            "tables, or give each a file of its own"
        )
    return False


def _is_part(cell: str, name: str) -> bool:
    return plain(name).endswith(plain(cell))


def _broken_time(layout: Layout, columns: TimeColumns, row: list[str], *, last: bool) -> str:
    """What is wrong with the time of a row, or nothing if the row is no data."""
    cells = row + [""] * len(layout.names)
    used = {columns.date, columns.clock, columns.number, *columns.parts.values()}
    places = sorted(place for place in used if place is not None)
    time = " ".join(filter(None, (cells[place] for place in places)))
    kinds = [kind_of(cell) for place, cell in enumerate(row) if place not in columns.spent]
    # Exports that were joined repeat their headers and their details.
    headings = {layout.names[0], *(note[0] for note in layout.notes.rows if note)}
    repeated = not time[:1].isdigit() and (
        cells[0] in headings or time.endswith(":") or row == layout.names[: len(row)]
    )
    if _SUBTOTAL.search(plain(time)) or any(_TOTAL.fullmatch(plain(cell)) for cell in row):
        return ""
    like_date = _DATE_LIKE.search(time)
    if last and not (like_date and Kind.NUMBER in kinds):
        return ""
    if not last and (repeated or not (Kind.NUMBER in kinds or time[:1].isdigit())):
        return ""
    return f"'{time:.60}', which is no date or time that can be read" if time else "no time"


def _is_footer(row: list[str]) -> bool:
    kinds = set(map(kind_of, row))
    note = Kind.NUMBER not in kinds and Kind.WORD in kinds
    return note or any(_TOTAL.fullmatch(plain(cell)) for cell in row)
