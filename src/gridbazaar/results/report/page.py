"""One HTML file that opens offline. Every report and study is drawn through this."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from html import unescape
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

import jinja2
import msgspec
import numpy as np
import pandas as pd

from gridbazaar.results.report import figures
from gridbazaar.results.report.figures import Figure

_ASSETS = Path(__file__).with_name("assets")
_SHORT_TABLE, _PAGE_ROWS, _MOST_ROWS = 30, 15, 100_000
_PROSE = 20


@dataclass(frozen=True)
class Section:
    """All text is plain text, in the figures too. There a new line breaks a label."""

    title: str
    text: str = ""
    table: pd.DataFrame | None = None
    figures: Sequence[Figure] = ()
    decimals: int | None = None
    """For the table's numbers. By default each column gets what it needs."""
    searchable: bool = False
    """A long table always is."""
    table_last: bool = False
    """Put the table below the figures, where a searchable one always goes."""
    stands_alone: bool = False
    """Its text is worth showing even with no table and no figure."""


@dataclass(frozen=True)
class Fact:
    """A headline figure."""

    label: str
    value: str
    unit: str = ""
    note: str = ""


@dataclass(frozen=True)
class Header:
    """What stands around a page's title and lead."""

    verdict: str = ""
    tone: Literal["good", "doubtful", "bad"] = "good"
    description: str = ""
    about: str = ""
    facts: Sequence[Fact] = ()
    notices: Sequence[str] = ()
    has_statements: bool = False


def render_page(
    title: str, lead: str, sections: Sequence[Section], header: Header | None = None
) -> str:
    shown = [
        {
            "title": section.title,
            "text": section.text,
            "table": None if section.table is None else _table(section.table, section),
            "charts": [_chart(figure) for figure in section.figures],
        }
        for section in sections
    ]
    return template("page.html").render(
        title=title,
        lead=lead,
        header=header or Header(),
        sections=shown,
        look={"template": figures.TEMPLATE, "config": figures.CONFIG},
        plotly=_plotly_js() if any(section.figures for section in sections) else "",
    )


def _chart(figure: Figure) -> dict[str, Any]:
    """The title becomes a caption, which wraps on a narrow screen."""
    safe = figures.as_text(figure)
    layout = safe["layout"]
    caption = layout.pop("title")["text"]
    return {
        "caption": unescape(caption.replace("<br>", " ")),
        "height": layout.pop("height", 340),
        "half": layout.get("meta", {}) == {"half": True},
        "figure": safe,
    }


def _table(frame: pd.DataFrame, section: Section) -> dict[str, Any]:
    """A long table shows its first rows, and the page's script searches and sorts the rest."""
    columns = [column for _, column in frame.head(_MOST_ROWS).items()]
    cells = [column_texts(column, section.decimals) for column in columns]
    rows = list(zip(*cells, strict=True))
    is_long = len(rows) > _SHORT_TABLE
    return {
        "names": [heading(name) for name in frame.columns],
        "classes": [_class_of(*pair) for pair in zip(columns, cells, strict=True)],
        "first": rows[:_PAGE_ROWS] if is_long else rows,
        "rows": rows,
        "searchable": is_long or section.searchable,
        "last": is_long or section.searchable or section.table_last,
        "left_out": len(frame) - len(rows),
    }


def _class_of(column: "pd.Series[Any]", texts: Sequence[str]) -> str:
    """Only prose wraps, as a browser would break a date or a numbered name at its hyphen."""
    if is_numeric(column):
        return "number"
    return "prose" if max(map(len, texts), default=0) > _PROSE else "label"


def _json(value: Any) -> str:
    """Safe inside a script element, which only a `<` can end."""
    return msgspec.json.encode(value).decode().replace("<", "\\u003c")


@cache
def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_ASSETS),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["json"] = _json
    environment.globals["asset"] = lambda name: (_ASSETS / name).read_text(encoding="utf-8")
    return environment.get_template(name)


def _plotly_js() -> str:
    """The copy that comes with plotly, found without importing it."""
    package = find_spec("plotly")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("No module named 'plotly'")
    return (Path(package.origin).parent / "package_data" / "plotly.min.js").read_text("utf-8")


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
