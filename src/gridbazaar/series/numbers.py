"""A column of text as numbers, with whichever decimal mark it uses."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gridbazaar.arrays import Array, Indices, Mask
from gridbazaar.errors import InputError
from gridbazaar.series.cells import Figure, figure
from gridbazaar.series.layout import Layout
from gridbazaar.series.sheet import Cells, distinct

_NO_NUMBER = Figure(np.nan, np.nan, "")


def read_numbers(
    cells: Cells, lines: Indices, layout: Layout, stated: str | None
) -> tuple[Array, str]:
    """The values, NaN where a cell holds none, and the unit typed beside them."""
    likely = stated or layout.decimal
    if (values := _plain_numbers(cells, likely, layout.sheet.separator)) is not None:
        return np.where(np.isfinite(values), values, np.nan), ""
    texts, codes = distinct(cells)
    figures = [figure(text) or _NO_NUMBER for text in texts]
    point, comma = np.array([number[:2] for number in figures]).reshape(-1, 2).T

    def cite(which: Mask) -> str:
        code = int(np.argmax(which))
        return f"'{texts[code]}' in row {lines[np.argmax(codes == code)]}"

    units = np.array([number.unit for number in figures])
    unit = next(filter(None, units.tolist()), "")
    if (other := (units != unit) & (units != "")).any():
        raise InputError(f"{cite(units == unit)} and {cite(other)} differ in their units")
    only_point, only_comma = np.isnan(comma) > np.isnan(point), np.isnan(point) > np.isnan(comma)
    if not stated and only_point.any() and only_comma.any():
        raise InputError(
            f"{cite(only_point)} has a decimal point, but {cite(only_comma)} a decimal comma"
        )
    mark = stated or ("point" if only_point.any() else "comma" if only_comma.any() else likely)
    unclear = np.abs(point - comma) > 0
    if not mark and unclear.any() and (layout.sheet.separator == ";" or "," in "".join(texts)):
        raise InputError(
            f"{cite(unclear)} could have a decimal mark or a thousands mark; "
            "set `decimal: point` or `decimal: comma`"
        )
    values = (comma if mark == "comma" else point)[codes]
    return np.where(np.isfinite(values), values, np.nan), unit


def _plain_numbers(cells: Cells, mark: str | None, separator: str) -> Array | None:
    """The quick way, for a column that holds nothing but digits, signs and its decimal mark."""
    if mark == "comma" and not pc.any(pc.match_substring(cells, ".")).as_py():
        cells = pc.replace_substring(cells, ",", ".")
    elif mark == "comma" or (mark is None and separator == ";"):
        return None
    with suppress(pa.ArrowInvalid):
        return np.asarray(cells.cast(pa.float64()))
    with suppress(pa.ArrowInvalid):
        return np.asarray(pc.if_else(pc.equal(cells, ""), "nan", cells).cast(pa.float64()))
    return None
