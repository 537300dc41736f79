"""Writing a result to a folder without harming what is already there."""

import json
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from gridbazaar.errors import InputError
from gridbazaar.results.result import Result


def write_result(result: Result, folder: Path) -> Path:
    """A run that failed goes to `failed/` if the folder holds one that did not."""
    if not result.converged and _holds_success(folder):
        folder /= "failed"
    tables = {
        "prices": result.prices,
        "schedules": result.schedules,
        "bills": result.bills,
        "rounds": result.rounds,
        **result.tables,
    }
    write_files(folder, tables, {"summary.json": json.dumps(result.summary, indent=2)})
    return folder


def write_files(folder: Path, tables: Mapping[str, pd.DataFrame], texts: Mapping[str, str]) -> None:
    """Write `NAME.csv` for each table, and each text. Nothing is replaced until all are written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".writing-") as staging:
            for name, table in tables.items():
                table.to_csv(Path(staging, f"{name}.csv"), index=False)
            for name, text in texts.items():
                Path(staging, name).write_text(text, encoding="utf-8")
            for path in sorted(Path(staging).iterdir(), key=lambda p: p.name == "summary.json"):
                path.replace(folder / path.name)
    except OSError as error:
        raise InputError(f"cannot write results to {folder}: {error.strerror}") from None


def _holds_success(folder: Path) -> bool:
    try:
        return bool(json.loads((folder / "summary.json").read_text())["status"] == "converged")
    except (OSError, ValueError, KeyError, TypeError):
        return False


def require_writable(folder: Path) -> None:
    """Refuse a folder that cannot take results, before any time is spent on a run."""
    nearest = next(path for path in (folder, *folder.resolve().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"cannot write results to {folder}: {nearest} is not a writable folder")
