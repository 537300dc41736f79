"""Finding the unit of a column, wherever its file states it."""

import re
from functools import cached_property

from gridbazaar.common.arrays import Indices
from gridbazaar.common.errors import InputError
from gridbazaar.scenario.series.cells import Kind, kind_of, plain
from gridbazaar.scenario.series.layout import Layout
from gridbazaar.scenario.series.units import WrittenUnit, is_unit, unit_by_letter, unit_in

_UNIT_HEADINGS = ("unit", "units", "uom", "unit of measure", "einheit")


class UnitFinder:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def find(
        self, places: list[int], rows: Indices, beside: str, labels: list[str], quantity: str
    ) -> tuple[WrittenUnit | None, bool]:
        """The unit of some rows in a column, and whether it stands far from the column.

        `beside` is typed in the cells, and `labels` are the texts by which the rows were picked.
        """
        layout, place = self._layout, places[0]
        header = layout.names[place] if len(places) == 1 else ""
        under = layout.units[place]
        if unit := _first(beside) or unit_by_letter(under, quantity) or _first(under):
            return unit, False
        headed = unit_in(header)
        if not headed or headed.kind != quantity:
            headed = unit_by_letter(header, quantity) or headed
        # A column of units is mostly to the right of its values.
        for column in sorted(self._unit_columns, key=lambda n: (n < place, abs(n - place))):
            named = plain(layout.names[column]) in _UNIT_HEADINGS
            unit = self._in_cells(column, rows)
            if unit and quantity == "price" and unit.per_row and not headed:
                return unit, not named  # A price per that energy.
            own = column == place + 1 or len(places) > 1 or layout.kinds.count(Kind.NUMBER) == 1
            if unit and ((own and (named or not headed)) or (not headed and unit.kind == quantity)):
                return unit, not named
        if headed:
            return headed, False
        if len(places) > 1 and "consumption category" in map(plain, layout.names):
            return unit_in("kWh"), False  # Ausgrid's layout states its unit in a separate note.
        unit = _first(*labels) or self._in_remarks(header, rows, quantity)
        return unit, unit is not None

    def _in_remarks(self, header: str, rows: Indices, quantity: str) -> WrittenUnit | None:
        layout = self._layout
        remarks = layout.notes.units_of(header, quantity) if header else []
        named = (n for n in self._samples if re.search("units?$", plain(layout.names[n])))
        letters = (unit_by_letter(text, quantity) for n in named for text in layout.texts(n, rows))
        for found in (
            remarks,
            list(filter(None, letters)),
            self._in_descriptions(rows),
            layout.notes.units,
        ):
            fitting = [unit for unit in found if found is remarks or unit.kind == quantity]
            if fitting and all(unit.agrees_with(fitting[0]) for unit in fitting):
                return fitting[0]
        return None

    def named_in_notes(self, quantity: str) -> list[str]:
        """The units that the notes mention. If there are several, `find` takes none of them."""
        units = self._layout.notes.units
        return sorted({unit.label for unit in units if unit.kind == quantity})

    def _in_cells(self, column: int, rows: Indices) -> WrittenUnit | None:
        texts = self._layout.texts(column, rows)
        texts = [text for text in texts if kind_of(text) is not Kind.BLANK]
        units = {unit_in(text) for text in texts}
        if len(units) > 1:
            raise InputError(
                f"the rows differ in their units ({', '.join(texts[:5])}); pick those of one "
                f"with `where: {{{self._layout.names[column]}: {texts[0]}}}`"
            )
        return next(iter(units), None)

    def _in_descriptions(self, rows: Indices) -> list[WrittenUnit]:
        """The units in texts that are the same in every row, such as `Active import (kWh)`."""
        described = (self._layout.texts(n, rows) for n in self._words_with_units)
        units = ({unit_in(text) for text in texts[:100]} for texts in described)
        return [unit for found in units if len(found) == 1 and (unit := found.pop())]

    @cached_property
    def _samples(self) -> dict[int, list[str]]:
        """The first texts in each column of words."""
        layout = self._layout
        texts = {n: layout.texts(n, slice(300)) for n in layout.columns_of(Kind.WORD)}
        return {n: [t for t in some if kind_of(t) is not Kind.BLANK] for n, some in texts.items()}

    @cached_property
    def _unit_columns(self) -> list[int]:
        """Those whose heading says so, and those with nothing but units. A flag may be a W too."""
        return [
            place
            for place, texts in self._samples.items()
            if plain(self._layout.names[place]) in _UNIT_HEADINGS
            or (
                not re.search("flag|quality|status", plain(self._layout.names[place]))
                and all(
                    (is_unit(text) and unit_in(text)) or text == self._layout.names[place]
                    for text in texts
                )
            )
        ]

    @cached_property
    def _words_with_units(self) -> list[int]:
        return [
            place
            for place, texts in self._samples.items()
            if any(unit_in(text) and not is_unit(text) for text in texts)
        ]


def _first(*texts: str) -> WrittenUnit | None:
    return next(filter(None, map(unit_in, filter(None, texts))), None)
