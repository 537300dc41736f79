"""Tables of one day that have a row for each series, and the hours across."""

from dataclasses import replace

from gridbazaar.common.errors import InputError
from gridbazaar.scenario.series.cells import Kind, moments
from gridbazaar.scenario.series.sheet import Row, Spreadsheet

# Hours, half-hours and quarter-hours, also on the days when the clocks change.
_PERIODS = {per_hour * hours for per_hour in (1, 2, 4) for hours in (23, 24, 25)}


def intervals_header(
    sheet: Spreadsheet, head: list[list[str]], kinds: list[list[Kind]]
) -> int | None:
    """The row that names the day's intervals, if the rows under it have a name and no date."""
    for index, row in enumerate(head[:-1]):
        labels, under = row[1:], kinds[index + 1 :]
        if len(labels) not in _PERIODS or kinds[index][0] not in (Kind.BLANK, Kind.WORD):
            continue
        counted = [[str(first + n) for n in range(len(labels))] for first in (0, 1)]
        if labels in counted or set(kinds[index][1:]) == {Kind.CLOCK}:
            named = all(held[0] is Kind.WORD and Kind.DATE not in held for held in under)
            timed = any(Kind.CLOCK in held for held in under)
            return index if named and not timed and len(head) == len(sheet) else None
    return None


def turned(sheet: Spreadsheet, head: list[list[str]], header: int) -> Spreadsheet:
    """The sheet as a long table. Its day is the date above the header, if there is one."""
    above, labels = head[:header], head[header][1:]
    dates = {cell: when[0] for row in above for cell in row if len(when := moments(cell)) == 1}
    days = [cell for cell, when in dates.items() if not when.seconds]
    if len(days) > 1:
        raise InputError(f"could be for {days[0]} or for {days[1]}; delete the other date")
    numbered = labels[0].isdigit()
    if numbered and not days:
        if len(labels) % 24:
            raise InputError(f"has {len(labels)} periods, but no date on which the clocks change")
        minutes = range(0, 1440, 1440 // len(labels))
        labels, numbered = [f"{minute // 60}:{minute % 60:02}" for minute in minutes], False
    names = [*["Date"] * len(days), "Period" if numbered else "Time", "Series", "Value"]
    rows: list[Row] = [(int(sheet.lines[header]), names)]
    for line, (name, *cells) in zip(sheet.lines[header + 1 :], head[header + 1 :], strict=True):
        pairs = zip(labels, [*cells, *[""] * len(labels)], strict=False) if cells else ()
        rows += [(int(line), [*days, label, name, cell]) for label, cell in pairs]
    below = [row for row in head[header + 1 :] if len(row) == 1]
    return replace(Spreadsheet.of_rows(rows, sheet.separator), notes=[*above, *below])
