"""Keeping only the rows near the run, so that a day of a huge file needs little memory."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from typing import TypeAlias

import numpy as np
import pyarrow.compute as pc

from gridbazaar.common.arrays import Array, Indices
from gridbazaar.scenario.series.cells import Kind
from gridbazaar.scenario.series.dates import DAY, read_dates
from gridbazaar.scenario.series.layout import Layout, read_numbers
from gridbazaar.scenario.series.schema import Source
from gridbazaar.scenario.series.sheet import Cells, distinct
from gridbazaar.scenario.series.time_columns import TimeColumns
from gridbazaar.scenario.series.timestamps import dates_of_numbers

Period: TypeAlias = tuple[date, date]
MANY_ROWS = 1_000_000
_BATCH = 250_000
_SPARE_DAYS = 3
_MOST_METERS = 100_000
_NUMERIC_DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}")


def excerpt(layout: Layout, columns: TimeColumns, source: Source, period: Period) -> Layout:
    """The table's rows on the days of a period and a few on either side.

    Its first and last days stay too, and the first row of each day and of each meter. The dates'
    order, the extent and the list of meters then come out as they would from the whole table.
    """
    if len(layout.rows) <= MANY_ROWS or columns.date is None:
        return layout
    days = _days(layout, columns, columns.date, source)
    held = np.unique(days[~np.isnan(days)])
    first, last = np.searchsorted(held, np.array(period, "datetime64[D]").astype(int))
    wanted = [*held[:1], *held[max(first - _SPARE_DAYS, 0) : last + _SPARE_DAYS + 1], *held[-1:]]
    if len(set(wanted)) == len(held):
        return layout
    kept = np.isin(days, wanted) | np.isnan(days)
    others = (n for n in range(len(layout.names)) if n not in columns.spent)
    for column in (n for n in others if _may_name_meters(layout, n)):
        firsts: dict[str, int] = {}
        for start, cells in _batches(layout, column):
            texts, codes = distinct(cells)
            firsts = dict(zip(texts, start + _first_rows(codes), strict=True)) | firsts
            if len(firsts) > _MOST_METERS:
                break
        kept[list(firsts.values())] = True
    kept[np.unique(days, return_index=True)[1]] = True
    return replace(layout, rows=layout.rows[kept])


def _days(layout: Layout, columns: TimeColumns, column: int, source: Source) -> Array:
    """Each row's day, counted from 1970. It is NaN where the first characters do not tell."""
    days = np.full(len(layout.rows), np.nan, np.float32)
    if columns.serial is not None:
        for start, cells in _batches(layout, column):
            batch = slice(start, start + len(cells))
            numbers = read_numbers(cells, layout.lines(batch), layout, source.decimal)[0]
            days[batch] = dates_of_numbers(numbers).wall // DAY
        return days.astype(float)
    # A date in figures is at most ten characters long, so rows that share those share their day.
    known: dict[str, int] = {}
    examples = np.empty(len(days), np.int32)
    for start, cells in _batches(layout, column):
        texts, codes = distinct(pc.utf8_slice_codeunits(cells, 0, 10))
        firsts = zip(texts, _first_rows(codes).tolist(), strict=True)
        rows = [known.setdefault(text, start + row) for text, row in firsts]
        examples[start : start + len(cells)] = np.array(rows)[codes]
    dated = np.array([row for text, row in known.items() if _NUMERIC_DATE.match(text)], np.intp)
    if len(dated):
        cells, lines = layout.cells(column, at=dated), layout.lines(dated)
        days[dated] = read_dates(cells, lines, source.dates, timed=True).wall // DAY
    return days[examples].astype(float)


def _may_name_meters(layout: Layout, column: int) -> bool:
    texts = layout.texts(column, slice(100))
    return layout.kinds[column] is Kind.WORD or all(map(str.isdigit, texts))


def _batches(layout: Layout, column: int) -> Iterator[tuple[int, Cells]]:
    for start in range(0, len(layout.rows), _BATCH):
        yield start, layout.cells(column, at=slice(start, start + _BATCH))


def _first_rows(codes: Indices) -> Indices:
    """Where each code first appears, for codes that are numbered as they appear."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
