"""One HTML file that opens offline. Every report and study is drawn through this."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class Section:
    """All text is plain text."""

    title: str
    text: str = ""
    table: pd.DataFrame | None = None
    figures: Sequence[Any] = ()
    """Plotly figures."""


def render_page(title: str, lead: str, sections: Sequence[Section]) -> str:
    parts = [f"<!doctype html><meta charset=utf-8><h1>{escape(title)}</h1><p>{escape(lead)}"]
    bundled = False
    for section in sections:
        parts.append(f"<h2>{escape(section.title)}</h2><p>{escape(section.text)}")
        if section.table is not None:
            parts.append(section.table.to_html(index=False))
        for figure in section.figures:
            parts.append(figure.to_html(full_html=False, include_plotlyjs=not bundled))
            bundled = True
    return "\n".join(parts)
