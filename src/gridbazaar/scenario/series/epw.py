"""EPW, the weather format of building simulation, as a table with a header."""

from collections.abc import Iterable
from dataclasses import replace

from gridbazaar.scenario.series.sheet import Row, Spreadsheet

_DETAILS = 8
_ZONE = 8
# The format's fields by their place. The year is left out, because each month has its own.
_FIELDS = {
    1: "Month",
    2: "Day",
    3: "Hour ending",
    6: "Temperature (°C)",
    13: "GHI (Wh/m²)",
    14: "DNI (Wh/m²)",
    15: "DHI (Wh/m²)",
    21: "Wind speed (m/s)",
}


def begins(head: list[str]) -> bool:
    details = head[:_DETAILS] or [""]
    return details[0].startswith("LOCATION,") and details[-1].startswith("DATA PERIODS,")


def weather_sheet(records: Iterable[Row]) -> Spreadsheet:
    rows = list(records)
    hours = [
        (line, [row[place] for place in _FIELDS if place < len(row)])
        for line, row in rows[_DETAILS:]
    ]
    sheet = Spreadsheet.of_rows([(0, list(_FIELDS.values())), *hours], headed=True)
    return replace(sheet, notes=[["Time zone", *rows[0][1][_ZONE : _ZONE + 1]]])
