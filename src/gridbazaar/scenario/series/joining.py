"""Joining the parts of a series: several files, such as one for each month, or several registers.

The rows are joined before they are placed on the slots. So a running total or a filled gap reaches
from one file into the next, just as it does within a file.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import PurePath
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.common.errors import InputError
from gridbazaar.scenario.series.schema import FileSeries
from gridbazaar.scenario.series.table import Column
from gridbazaar.scenario.series.timestamps import Stamps, is_newest_first


class FilePart(NamedTuple):
    """What one file has of a series."""

    form: FileSeries
    column: Column
    stamps: Stamps | None
    """None if the file has no times."""


def joined(parts: Sequence[FilePart]) -> tuple[FilePart, list[str]]:
    """The whole series, and warnings. Where files overlap, they must agree or be blank."""
    form, each = parts[0].form, _fitting_stamps(parts)
    stamps = _of_files(each, [part.form.file for part in parts])
    values = np.concatenate([part.column.values for part in parts])
    if form.missing is not None:
        values[values == form.missing] = np.nan
    rows, kept = _by_time(each, np.isnan(values), last=form.duplicates == "last")
    twins, chosen = rows[rows != kept], kept[rows != kept]
    if not form.cumulative:
        _check_steps(each, stamps, twins, chosen)
    # A blank differs from nothing, since NaN is not above any number.
    differ = np.abs(values[twins] - values[chosen]) > 1e-9
    warnings = _conflicts(stamps, values, twins[differ], chosen[differ], form)
    rows = rows[rows == kept][:: -1 if is_newest_first(each[0].wall) else 1]
    cells = [part.column.cells for part in parts]
    if len({some.type for some in cells}) > 1:
        cells = [some.cast(pa.large_string()) for some in cells]
    first = next((part.column for part in parts if part.column.unit), parts[0].column)
    column = replace(first, values=values[rows], cells=pa.concat_arrays(cells).take(rows))
    named = form.model_copy(update={"file": f"{form.file} with {len(parts) - 1} more file(s)"})
    return FilePart(named, column, stamps.of(rows)), warnings


def _fitting_stamps(parts: Sequence[FilePart]) -> list[Stamps]:
    each, stated = list[Stamps](), parts[0].form.unit
    known = [part for part in parts if part.column.unit or not stated]
    for part in known[1:]:
        mine, theirs = (p.column.unit.label if p.column.unit else "none" for p in (known[0], part))
        if mine != theirs:
            raise _unfit(known[0].form.file, part.form.file, f"their units are {mine} and {theirs}")
    for part in parts:
        if part.stamps is None or part.stamps.repeats:
            raise InputError(
                f"{part.form.file} has no dates, so it cannot be joined to other files"
            )
        each.append(part.stamps)
        if part.stamps.convention != each[0].convention:
            why = "their times differ in their zone, or in how they mark an interval"
            raise _unfit(parts[0].form.file, part.form.file, why)
    return each


def _unfit(one: str, other: str, why: str) -> InputError:
    return InputError(f"{one} and {other} cannot be joined, as {why}; export them in the same way")


def _stacked(each: Sequence[Stamps]) -> Stamps:
    arrays = {
        name: np.concatenate([getattr(stamps, name) for stamps in each])
        for name, value in vars(each[0]).items()
        if isinstance(value, np.ndarray)
    }
    return replace(each[0], **arrays)  # type: ignore[arg-type]


def _of_files(each: Sequence[Stamps], files: Sequence[str]) -> Stamps:
    names = [PurePath(file).name for file in files]
    return replace(
        _stacked(each),
        files=names if len(set(names)) == len(names) else files,
        file=np.repeat(np.arange(len(each)), [len(stamps.wall) for stamps in each]),
        warnings=list(dict.fromkeys(text for stamps in each for text in stamps.warnings)),
    )


def _by_time(each: Sequence[Stamps], blank: Mask, *, last: bool) -> tuple[Indices, Indices]:
    """All the rows in order of time, and for each the row that stands for its time."""
    keys = np.concatenate([_keys(stamps) for stamps in each], axis=1)
    preference = np.arange(len(blank)) * (-1 if last else 1)
    rows = np.lexsort((preference, blank, *keys[::-1]))
    is_new = np.diff(keys[:, rows], prepend=np.nan).any(axis=0)
    return rows, rows[is_new][np.cumsum(is_new) - 1]


def _keys(stamps: Stamps) -> Array:
    """Each row's time, its period of the day, and how often its file has had those before.

    The count keeps apart the two passes of a repeated hour, and the rows that one file doubles.
    """
    periods = np.zeros(len(stamps.wall)) if stamps.elapsed is None else stamps.elapsed
    keys = np.array([stamps.moment - periods, periods, np.arange(len(periods))])
    keys[2] *= -1 if is_newest_first(stamps.wall) else 1
    order, places = np.lexsort(keys[::-1]), np.arange(len(periods))
    is_new = np.diff(keys[:2, order], prepend=np.nan).any(axis=0)
    keys[2, order] = places - np.maximum.accumulate(places * is_new)
    return keys


def _check_steps(each: Sequence[Stamps], stamps: Stamps, twins: Indices, chosen: Indices) -> None:
    """An hour's reading and that of its first quarter have the same time, but are not twins."""
    assert stamps.file is not None
    for pair in sorted(set(zip(stamps.file[chosen], stamps.file[twins], strict=True))):
        spacings = [np.diff(np.unique(each[file].moment)) for file in pair]
        if len({round(np.median(spacing) / 60) for spacing in spacings if len(spacing) > 1}) > 1:
            one, other = (stamps.files[file] for file in pair)
            raise _unfit(one, other, "they overlap with rows of different lengths")


def _conflicts(
    stamps: Stamps, values: Array, twins: Indices, chosen: Indices, form: FileSeries
) -> list[str]:
    if not len(twins):
        return []
    written = stamps.wall + (0 if stamps.elapsed is None else stamps.elapsed)
    when = str(np.datetime64(round(written[twins[0]]), "s"))[:16].replace("T", " ")
    both = (f"{values[row]:.10g} in row {stamps.row(row)}" for row in (chosen[0], twins[0]))
    first = f"the reading for {when} is {', but '.join(both)}"
    if form.duplicates is None:
        raise InputError(
            f"the files disagree on {len(twins):,} reading(s); {first}; if one file corrects the "
            "other, set `duplicates: first` or `duplicates: last`"
        )
    return [
        f"the files disagree on {len(twins):,} reading(s), and the {form.duplicates} file counts; "
        + first
    ]


def terms(form: FileSeries) -> list[tuple[str | None, dict[str, str]]]:
    """The `column` and the `where` of each series that is to be added."""
    names = form.column if isinstance(form.column, list) else [form.column]
    choices = [texts if isinstance(texts, list) else [texts] for texts in form.where.values()]
    return [
        (name, dict(zip(form.where, texts, strict=True)))
        for name in names
        for texts in product(*choices)
    ]


def in_turns(columns: list[Column], stamps: list[Stamps]) -> tuple[Column, Stamps] | None:
    """Join registers that alternate in time, such as those for day and night, into one column.

    Returns None if they overlap in time. A blank in one of them is then a gap.
    """
    if len({column.unit for column in columns}) > 1:
        return None
    both = _stacked(stamps)
    values = np.concatenate([column.values for column in columns])
    held = np.flatnonzero(~np.isnan(values))
    owners = np.repeat(np.arange(len(columns)), [len(column.values) for column in columns])[held]
    turns = np.unique(np.column_stack([both.moment[held], owners]), axis=0)
    if not len(held) or len(np.unique(turns[:, 0])) < len(turns):
        return None
    rows = held[np.argsort(both.lines[held], kind="stable")]
    cells = pa.concat_arrays([column.cells for column in columns]).take(rows)
    name = " + ".join(column.name for column in columns)
    return replace(columns[0], name=name, values=values[rows], cells=cells), both.of(rows)
