"""Placing rows that have no times."""

from datetime import timedelta

import numpy as np

from gridbazaar.common.arrays import Indices
from gridbazaar.common.errors import InputError
from gridbazaar.scenario.series.placement import Placement
from gridbazaar.scenario.series.schema import UNTIL_NEXT, TimedSeries
from gridbazaar.scenario.series.timestamps import Stamps
from gridbazaar.time.timeline import Timeline


def in_order(
    lines: Indices, form: TimedSeries, time: Timeline, what: str, unread: str = ""
) -> Placement:
    """Rows with no times follow each other from the start of the run, or of a typical year.

    `unread` describes times that are there, but cannot be read.
    """
    rows = len(lines) - form.cumulative
    yearly = year_step(rows, form) if time.start else None
    if yearly and form.typical_year:
        year = np.datetime64("2000" if rows % 365 else "2001", "s").astype(float)
        stamps = Stamps(year + np.arange(rows) * yearly, lines, numbered=True, repeats="year")
        return Placement(stamps, form, time)
    step = time.step if form.step is None or form.step == UNTIL_NEXT else form.step
    as_year = "if they are a year from 1 January on, set `typical_year: true`"
    rewrite = f"{unread}; write the times like 2025-03-13 14:00"
    if (rows != time.count) if form.step is None else (rows * step < time.count * time.step):
        advice = [as_year] if yearly else []
        if not form.step:
            advice += ["if they begin with the run and have a length of their own, set `step`"]
        problem = f"has {len(lines)} {what}, but there are {time.count} slots"
        raise InputError("; ".join([problem, *([rewrite] if unread else advice)]))
    is_late = time.start and f"{time.first:%j %H%M}" != "001 0000"
    if form.typical_year and is_late and rows * step > timedelta(days=300):
        raise InputError(
            f"has {len(lines):,} {what}, but a typical year has "
            f"{timedelta(days=365) // step:,}, or those of one day more; look for blank rows"
        )
    start = np.datetime64(time.first.replace(tzinfo=None), "s").astype(float)
    elapsed = np.arange(len(lines)) * step.total_seconds()
    offset = np.full(len(lines), (time.first.utcoffset() or timedelta()).total_seconds())
    stamps = Stamps(start + elapsed, lines, offset, timed=False)
    is_year = yearly and is_late and form.typical_year is None
    if unread or (is_year and rows * step > time.count * time.step):
        stamps.warnings.append(f"its rows begin with the run; {rewrite if unread else as_year}")
    options = {"step": step, "stamps": "start", "zone": None}
    return Placement(stamps, form.model_copy(update=options), time)


def year_step(rows: int, form: TimedSeries) -> float | None:
    """The seconds in each of so many rows, if they could be the whole of a year."""
    days = 366 if rows % 365 else 365
    if not rows or rows % days or 1440 % (rows // days) or form.cumulative:
        return None
    step = timedelta(days=days) / rows
    return step.total_seconds() if form.step in (None, step) else None
