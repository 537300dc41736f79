"""Numbers as people read them, in pages and in the terminal."""

import math
from collections.abc import Iterable
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

NOTHING = "–"


def figure(value: float | None, decimals: int | None = None) -> str:
    """By default with three significant digits or more."""
    if value is None or math.isnan(value):
        return NOTHING
    if decimals is None and 0 < abs(value) < 1e-4:
        return f"{value:.1e}"
    return f"{value:z,.{_decimals([value]) if decimals is None else decimals}f}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def heading(name: object) -> str:
    """A column's name in words. A path such as `market.max_rounds` stays as it was typed."""
    return str(name).replace("_", " ") if str(name).isidentifier() else str(name)


def is_numeric(column: "pd.Series[Any]") -> bool:
    return column.infer_objects().dtype.kind in "iuf"


def column_texts(column: "pd.Series[Any]", decimals: int | None = None) -> list[str]:
    """The cells of a column. Its numbers share their decimals, so that they line up."""
    if column.infer_objects().dtype.kind != "f":
        return [_text(value) for value in column.tolist()]
    values = column.to_numpy(dtype=float, na_value=np.nan)
    if decimals is None:
        sizes = np.abs(values[np.isfinite(values)])
        largest = sizes.max(initial=0)
        if (sizes == np.round(sizes)).all():
            decimals = 0
        elif largest >= 1e-3:
            decimals = _decimals(sizes[sizes > 1e-7 * largest].tolist())
            while decimals > 2 and (sizes.round(decimals) == sizes.round(decimals - 1)).all():
                decimals -= 1
    return [figure(value, decimals) for value in values.tolist()]


def _decimals(values: Iterable[float]) -> int:
    smallest = min((abs(value) for value in values if value and math.isfinite(value)), default=1)
    return min(max(2 - math.floor(math.log10(smallest)), 2), 4)


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if pd.isna(value) is True:
        return NOTHING
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return figure(value)
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%d %H:%M}"
    # Years and seeds read better with no separator.
    return f"{value:,}" if isinstance(value, int) and abs(value) >= 10_000 else str(value)
