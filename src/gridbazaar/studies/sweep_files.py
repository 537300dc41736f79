"""What a sweep has finished, kept on disk so that it can resume.

The file is JSON lines: a header with the format's version, then a key and a row for each run. The
key stands for all of a run's inputs, so a row is never reused after one of them has changed.
"""

import hashlib
import inspect
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import cloudpickle
import numpy as np
import pandas as pd

from gridbazaar.common.errors import InputError
from gridbazaar.common.plugins.importing import source_files
from gridbazaar.market.setting import Setting
from gridbazaar.results.files import SUMMARY
from gridbazaar.results.report.figures import Figure, Trace, figure
from gridbazaar.results.report.money import community_cost_apart
from gridbazaar.results.report.page import Section
from gridbazaar.studies.study import Study

Row: TypeAlias = dict[str, Any]

FILE = "sweep.jsonl"
FORMAT = 1


class SweepJournal:
    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE
        try:
            folder.mkdir(parents=True, exist_ok=True)
            text = self._path.read_bytes() if self._path.exists() else b""
        except OSError as error:
            raise self._unusable(error.strerror) from None
        header, *lines = text.splitlines() or [b""]
        if text:
            self._check(header)
        else:
            self._append({"journal": "sweep", "format": FORMAT}, first=True)
        self.rows: dict[str, Row] = dict(_entries(lines))

    def add(self, key: str, row: Row) -> None:
        self._append({"key": key, "row": row})

    def _check(self, header: bytes) -> None:
        try:
            fields = json.loads(header)
            ours, version = fields["journal"] == "sweep", int(fields["format"])
        except (ValueError, KeyError, TypeError):
            ours = False
        if not ours:
            raise self._unusable("it is not a sweep's journal; move it, or choose another folder")
        if version > FORMAT:
            raise self._unusable(f"it has format {version}, from a newer release of gridbazaar")

    def _append(self, entry: Row, *, first: bool = False) -> None:
        # The line break comes first, so that a line cut short by a crash spoils no other.
        try:
            with self._path.open("a", encoding="utf-8") as file:
                file.write("\n" * (not first) + json.dumps(entry))
        except OSError as error:
            raise self._unusable(error.strerror) from None

    def _unusable(self, why: str | None) -> InputError:
        return InputError(f"cannot use {self._path}: {why}")


def _entries(lines: list[bytes]) -> Iterator[tuple[str, Row]]:
    for line in lines:
        with suppress(ValueError, KeyError, TypeError):
            entry = json.loads(line)
            yield str(entry["key"]), dict(entry["row"])


class Fingerprints:
    """Digests of a run's inputs, with the contents of the files and plug-ins that they name."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._of_text = cache(self._text_and_files)

    def of(self, inputs: object) -> str:
        digest = hashlib.sha256()
        for part in self._parts(inputs):
            digest.update(part + b"\0")
        return digest.hexdigest()

    def _parts(self, value: object) -> Iterator[bytes]:
        if isinstance(value, str | Path):
            yield self._of_text(str(value))
        elif isinstance(value, Mapping | list | tuple):
            yield b"[%d" % len(value)
            for item in value.items() if isinstance(value, Mapping) else value:
                yield from self._parts(item)
        elif isinstance(value, int | float | np.generic | None):
            yield repr(value).encode()
        elif isinstance(value, np.ndarray):
            yield value.tobytes()
        else:
            # Importable code is pickled by its name alone.
            yield _source(value) + cloudpickle.dumps(value)

    def _text_and_files(self, text: str) -> bytes:
        files = source_files(self._folder, text) if ":" in text else []
        # Every spelling that a series accepts. os.path takes any text, however long or odd.
        spellings = dict.fromkeys([text, text.replace("\\", "/")])
        with suppress(ValueError, RuntimeError):
            spellings[str(Path(text).expanduser()) if text.startswith("~") else text] = None
        files += filter(os.path.isfile, [self._folder / name for name in spellings])
        digest = hashlib.sha256(text.encode(errors="replace"))
        for file in files:
            with suppress(OSError), file.open("rb") as stream:
                digest.update(hashlib.file_digest(stream, "sha256").digest())
        return digest.digest()


def _source(value: Any) -> bytes:
    code = value if isinstance(value, type) or inspect.isroutine(value) else type(value)
    try:
        return inspect.getsource(code).encode()
    except (OSError, TypeError):
        return b""


def sweep_study(setting: Setting, table: pd.DataFrame, axes: Sequence[str]) -> Study:
    """`axes` are the columns that were swept."""
    varied = [axis for axis in axes if table[axis].nunique(dropna=False) > 1]
    fields = [axis for axis in varied if axis != "seed"] or ["seed"]
    cleared, currency = table["status"] == "converged", setting.units.currency
    sound = cleared & (table["missing"].fillna(0) == 0)
    lead = f"{sound.sum():,} of {len(table):,} runs converged with every agent answering."
    sections = []
    if sound.any():
        costs = _costs(table[sound])
        least, most = table.loc[sound, costs[0]].agg(["min", "max"])
        name = costs[0].replace("_", " ")
        lead += f" Their {name} ranges from {least:,.2f} to {most:,.2f} {currency}."
        if short := "unmet" in table and int(table.loc[sound, "unmet"].notna().sum()):
            lead += f" In {short:,} of them needs went unmet, which no cost includes."
        sections.append(_means(table[sound], fields, costs, currency))
    if (troubled := ~sound).any():
        shown = table.loc[
            troubled, [*varied, "status", "reason", *table.columns.intersection(["fault_days"])]
        ]
        sections.append(Section("Runs that failed or lost an agent", table=shown))
    return Study(f"Sweep of {setting.name}", lead, sections, {"sweep": table})


def destination(folder: Path, table: pd.DataFrame) -> Path:
    """A sweep in which nothing converged does not replace results that did."""
    if (table["status"] == "converged").any():
        return folder
    earlier = folder / "sweep.csv"
    succeeded = earlier.is_file() and b",converged," in earlier.read_bytes()
    return folder / "failed" if succeeded or (folder / SUMMARY).exists() else folder


_OF_MECHANISMS = ("welfare_lost", "local_volume", "net_cost_")


def _costs(cleared: pd.DataFrame) -> list[str]:
    """The community's cost comes first wherever it differs from the total cost."""
    costs = ["community_cost", "total_cost"]
    rows = cleared.reindex(columns=costs).astype(float)
    apart = (community_cost_apart(dict(zip(costs, row, strict=True))) for row in rows.to_numpy())
    return costs if rows.notna().all(axis=None) and any(a is not None for a in apart) else costs[1:]


def _means(cleared: pd.DataFrame, fields: list[str], costs: list[str], currency: str) -> Section:
    tracked = [name for name in cleared.columns if name.startswith("net_cost:")]
    groups = cleared.groupby(fields, sort=False, dropna=False)
    compared = [name for name in cleared.columns if name.startswith(_OF_MECHANISMS)]
    means = groups[[*costs, "mean_price", "peak", *compared, *tracked]].mean()
    means.insert(0, "runs", groups.size())
    charts = [_chart(cleared, field, y, currency) for field in fields for y in [costs[0], *tracked]]
    text = "Means over the seeds of those runs. sweep.csv has every run and column."
    return Section("Results", text, means.reset_index(), charts)


def _chart(cleared: pd.DataFrame, field: str, column: str, currency: str) -> Figure:
    is_numeric = cleared[field].dtype.kind in "iuf"
    x = cleared[field] if is_numeric else cleared[field].map(str)
    means = cleared[column].groupby(x, sort=is_numeric).mean()
    runs = {"name": "runs", "x": x.tolist(), "y": cleared[column].tolist(), "opacity": 0.4}
    mean = {"name": "mean", "x": means.index.tolist(), "y": means.tolist(), "marker": {"size": 10}}
    traces: list[Trace] = [
        {"type": "scatter", "mode": "markers", **runs},
        {"type": "scatter", "mode": "lines+markers" if is_numeric else "markers", **mean},
    ]
    axes = {"xaxis": {"title": {"text": field}}, "yaxis": {"title": {"text": currency}}}
    return figure(column.replace("_", " ", 1).capitalize(), traces, half=True, **axes)
