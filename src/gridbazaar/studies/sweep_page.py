"""A sweep's table as a page: what each field does to the cost, and which runs failed."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from gridbazaar.results.files import SUMMARY
from gridbazaar.results.look import Figure
from gridbazaar.results.page import Section
from gridbazaar.scenario.schema import Setting
from gridbazaar.studies.study import Study


def sweep_study(setting: Setting, table: pd.DataFrame, axes: Sequence[str]) -> Study:
    """`axes` are the columns that were swept."""
    varied = [axis for axis in axes if table[axis].nunique(dropna=False) > 1]
    fields = [axis for axis in varied if axis != "seed"] or ["seed"]
    cleared, currency = table["status"] == "converged", setting.units.currency
    sound = cleared & (table["missing"].fillna(0) == 0)
    lead = f"{sound.sum():,} of {len(table):,} runs converged with every agent answering."
    sections = []
    if sound.any():
        least, most = table.loc[sound, "total_cost"].agg(["min", "max"])
        lead += f" Their total cost ranges from {least:,.2f} to {most:,.2f} {currency}."
        sections.append(_means(table[sound], fields, currency))
    if (troubled := ~sound).any():
        shown = table.loc[troubled, [*varied, "status", "reason"]]
        sections.append(Section("Runs that failed or lost an agent", table=shown))
    return Study(f"Sweep of {setting.name}", lead, sections, {"sweep": table})


def destination(folder: Path, table: pd.DataFrame) -> Path:
    """A sweep in which nothing converged does not replace results that did."""
    if (table["status"] == "converged").any():
        return folder
    earlier = folder / "sweep.csv"
    succeeded = earlier.is_file() and b",converged," in earlier.read_bytes()
    return folder / "failed" if succeeded or (folder / SUMMARY).exists() else folder


def _means(cleared: pd.DataFrame, fields: list[str], currency: str) -> Section:
    tracked = [name for name in cleared.columns if name.startswith("net_cost:")]
    groups = cleared.groupby(fields, sort=False, dropna=False)
    means = groups[["total_cost", "mean_price", "peak", *tracked]].mean()
    means.insert(0, "runs", groups.size())
    charts = [
        _chart(cleared, field, y, currency) for field in fields for y in ["total_cost", *tracked]
    ]
    text = "Means over the seeds of those runs. sweep.csv has every run and column."
    return Section("Results", text, means.reset_index(), charts)


def _chart(cleared: pd.DataFrame, field: str, figure: str, currency: str) -> Figure:
    is_numeric = cleared[field].dtype.kind in "iuf"
    x = cleared[field] if is_numeric else cleared[field].map(str)
    means = cleared[figure].groupby(x, sort=is_numeric).mean()
    runs = {"name": "runs", "x": x.tolist(), "y": cleared[figure].tolist(), "opacity": 0.4}
    mean = {"name": "mean", "x": means.index.tolist(), "y": means.tolist(), "marker": {"size": 10}}
    return {
        "data": [
            {"type": "scatter", "mode": "markers", **runs},
            {"type": "scatter", "mode": "lines+markers" if is_numeric else "markers", **mean},
        ],
        "layout": {
            "title": {"text": figure.replace("_", " ", 1).capitalize()},
            "xaxis": {"title": {"text": field}},
            "yaxis": {"title": {"text": currency}},
            "meta": {"half": True},
        },
    }
