"""Adding up the columns or registers that a series lists."""

from dataclasses import replace
from itertools import product

import numpy as np
import pyarrow as pa

from gridbazaar.common.errors import InputError
from gridbazaar.scenario.series.schema import FileSeries
from gridbazaar.scenario.series.table import Column
from gridbazaar.scenario.series.timestamps import Stamps


def terms(form: FileSeries) -> list[tuple[str | None, dict[str, str]]]:
    """The `column` and the `where` of each series that is to be added."""
    names = form.column if isinstance(form.column, list) else [form.column]
    choices = [texts if isinstance(texts, list) else [texts] for texts in form.where.values()]
    return [
        (name, dict(zip(form.where, texts, strict=True)))
        for name in names
        for texts in product(*choices)
    ]


def check_different(columns: list[Column]) -> None:
    names = [column.name for column in columns]
    if len(set(names)) < len(names):
        raise InputError(f"'{max(names, key=names.count)}' is listed twice")


def in_turns(columns: list[Column], stamps: list[Stamps]) -> tuple[Column, Stamps] | None:
    """Join registers that alternate in time, such as those for day and night, into one column.

    Returns None if they overlap in time. A blank in one of them is then a gap.
    """
    if len({column.unit for column in columns}) > 1:
        return None
    parts = {
        name: np.concatenate([getattr(part, name) for part in stamps])
        for name, value in vars(stamps[0]).items()
        if isinstance(value, np.ndarray)
    }
    joined = replace(stamps[0], **parts)  # type: ignore[arg-type]
    values = np.concatenate([column.values for column in columns])
    held = np.flatnonzero(~np.isnan(values))
    owners = np.repeat(np.arange(len(columns)), [len(column.values) for column in columns])[held]
    turns = np.unique(np.column_stack([joined.moment[held], owners]), axis=0)
    if not len(held) or len(np.unique(turns[:, 0])) < len(turns):
        return None
    rows = held[np.argsort(joined.lines[held], kind="stable")]
    cells = pa.concat_arrays([column.cells for column in columns]).take(rows)
    name = " + ".join(column.name for column in columns)
    return replace(columns[0], name=name, values=values[rows], cells=cells), joined.of(rows)
