"""What a file says about units and time zones in the rows above and below its table."""

import re
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

from gridbazaar.scenario.series.cells import Kind, kind_of, plain
from gridbazaar.scenario.series.schema import offset_seconds, zone_in_header
from gridbazaar.scenario.series.units import WrittenUnit, is_unit, unit_by_letter, unit_in

_CLAUSE_END = re.compile(r"[,;]\s|\.\s(?=[A-Z])|\s(?:and|und|et)\s")
_ZONE_WORD = re.compile(r"time[ _-]?zone|\btz\b|zeitzone|fuseau|zona horaria|tijdzone|utc.offset")
_TIMES_WORD = re.compile(r"\b(times?|time ?stamps?|hours|dates|zeiten|heures)\b")
_MOMENT = re.compile(r"(?<![+\d-])\d\d?:\d\d|\d{4}")
# "A 5 kW roof" and "Total (kWh): 310" give one figure's unit, and not the table's.
_FIGURE = re.compile(r"(?<![\w/.-])\d[\d.,]*\s*([kmg]?w|ct?\b|p\b|[€$£]|eur)|[:=)\]]\s*-?[\d.,]+$")
_BEFORE = re.compile(r"(mean|average|sum|total)\b.*\b(preceding|previous|past) (hour|\d+ ?min)")
# Open-Meteo states this offset, and keeps to it whatever the clocks of the zone that it names do.
_FIXED = "utc_offset_seconds"
RADIATION = re.compile(
    r"((shortwave|direct|diffuse|terrestrial)_radiation|(direct_normal|global_tilted)_irradiance)"
    r"(?!_instant|_sum)"
)
"""Open-Meteo's names for the means of the interval before each time."""
_NO_SUMMER_TIME = re.compile(r"(no|without|ohne|keine) (daylight|dst|summer|sommer)|fixed offset")
_LONGEST = 300


class Notes:
    def __init__(self, rows: list[list[str]], columns: list[str]) -> None:
        self.rows = rows
        self._columns = columns

    def units_of(self, column: str, kind: str) -> list[WrittenUnit]:
        """Those in remarks on this column, such as `P: power (W)`."""
        rests = (rest for about, rest in self._clauses if about == plain(column))
        return [unit for rest in rests if (unit := _unit(rest) or unit_by_letter(rest, kind))]

    @cached_property
    def units(self) -> list[WrittenUnit]:
        """Those in remarks on no one column, such as `Prices in NOK/MWh`."""
        return [unit for about, text in self._clauses if not about and (unit := _unit(text))]

    def zone_of(self, column: str) -> str | None:
        """The zone in a remark on this column."""
        rests = (rest for about, rest in self._clauses if about == plain(column))
        return next((z for rest in rests if not _MOMENT.search(rest) and (z := _zone(rest))), None)

    @cached_property
    def zones(self) -> list[str]:
        """That of the whole table, and then any others. The time of its export does not count."""
        texts = [text for about, text in self._clauses if not about]
        if fixed := [zone for text in texts if _FIXED in text.lower() and (zone := _zone(text))]:
            return fixed[:1]
        named = [text for text in texts if _ZONE_WORD.search(text.lower())]
        times = [text for text in texts if _TIMES_WORD.search(text.lower())]
        spoken = [text for text in times if not _MOMENT.search(text) or " in UTC" in text]
        # Beside a plain "Time Zone", a "Local Time Zone" is the site's and not the table's.
        ranked = sorted(named, key=lambda text: ("local" in text.lower(), "/" not in text))
        zones = list(filter(None, map(_zone, [*ranked, *spoken])))
        offsets = [offset for text in ranked for offset in offset_in(text)]
        is_fixed = any(_NO_SUMMER_TIME.search(text.lower()) for text in texts)
        return [*offsets, *zones] if is_fixed else [*zones, *offsets]

    def says_ends(self, column: str) -> bool:
        """Whether the values of a column are for the intervals that end at their times."""
        if RADIATION.match(plain(column)) and any(_FIXED in text for _, text in self._clauses):
            return True
        texts = (text for about, text in self._clauses if about == plain(column))
        return any(_BEFORE.search(plain(text)) for text in (column, *texts))

    @cached_property
    def _clauses(self) -> list[tuple[str, str]]:
        """Each remark with the column that it begins by naming, if any, and then the rest of it."""
        names = {plain(name) for name in self._columns}
        clauses = []
        for text in self._remarks():
            for clause in _CLAUSE_END.split(text[:_LONGEST]):
                clause = re.sub(r"(?i)^[#\s]*((\w+_)?units?\b:? (?=\S+ \S))?", "", clause)
                ends = [gap.start() for gap in re.finditer(r"[\s:=]", clause)]
                end = next((n for n in reversed(ends) if plain(clause[:n]) in names), 0)
                end *= not _ZONE_WORD.match(clause.lower())
                clauses.append((plain(clause[:end]), clause[end:].strip(" :=")))
        return clauses

    def _remarks(self) -> Iterator[str]:
        """A label and its value are one remark, whether the value is beside it or under it."""
        for row in filter(self._is_units_row, self.rows):
            yield from (f"{name}: {cell}" for name, cell in zip(self._columns, row, strict=False))
        rows = [*(row for row in self.rows if not self._is_units_row(row)), []]
        place = 0
        while place < len(rows) - 1:
            row, under = rows[place], rows[place + 1]
            labels = len(row) > 2 and all(kind_of(cell) is Kind.WORD for cell in row)
            if labels and 2 < len(under) <= len(row) and not row[0].startswith("#"):
                yield from (f"{label}: {cell}" for label, cell in zip(row, under, strict=False))
                place += 1
            else:
                cells = list(filter(None, row))
                paired = len(cells) == 2 and not cells[0].startswith("#")
                yield from [": ".join(cell.rstrip(":") for cell in cells)] if paired else cells
            place += 1

    def _is_units_row(self, row: list[str]) -> bool:
        """Whether its units stand above their columns. It may hold labels and unknown units too."""
        if not 2 < len(row) <= len(self._columns):
            return False
        is_whole = len(row) == len(self._columns) and all(map(is_unit, filter(None, row[1:])))
        return is_whole or any(map(all, pairwise(map(is_unit, row))))


def offset_in(text: str) -> list[str]:
    """The offset after a zone's name, as in `CET (UTC+1)`. None if it gives summer's too."""
    found = re.findall(r"(?<=[CTZ]) ?([+-]\d\d?(?::?\d\d)?)(?![\d-])", text)
    return found if len(found) == 1 and offset_seconds(found[0]) is not None else []


def _unit(text: str) -> WrittenUnit | None:
    value = text.rpartition(":")[2]
    if is_unit(value):
        return unit_in(f"({value.strip()})")
    return None if _FIGURE.search(plain(text)) else unit_in(text)


def _zone(text: str) -> str | None:
    label, _, value = text.partition(": ")
    if _ZONE_WORD.search(label.lower()) and re.fullmatch(r"[-+]?\d{1,5}(\.\d+)?", value):
        minutes = round(float(value) / 60 if "second" in label.lower() else float(value) * 60)
        value = "{}{:02}:{:02}".format("-" if minutes < 0 else "+", *divmod(abs(minutes), 60))
    if value[:1] in ("+", "-") and offset_seconds(value) is not None:
        return value
    return zone_in_header(value or text)
