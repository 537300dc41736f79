"""Tables that are not time series, such as a feeder's lines."""

from pathlib import Path

from gridbazaar.series.cells import figure
from gridbazaar.series.forms import Source
from gridbazaar.series.layout import open_layout


def read_records(path: Path) -> dict[int, dict[str, str]]:
    """Each row by its number in the file, as cells by column name. Decimal commas become points."""
    layout = open_layout(path, Source(file=path.name))
    sheet, records = layout.sheet, {}
    for row in layout.rows:
        cells = sheet.row(row) + [""] * len(layout.names)
        if layout.decimal == "comma" or (layout.decimal is None and sheet.separator == ";"):
            cells = [_with_point(cell) for cell in cells]
        records[int(sheet.lines[row])] = dict(zip(layout.names, cells, strict=False))
    return records


def _with_point(cell: str) -> str:
    number = figure(cell) if "," in cell else None
    return repr(number.comma) if number and not number.unit else cell
