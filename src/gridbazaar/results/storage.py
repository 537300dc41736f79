"""A result as a folder of files, and back."""

import json
import logging
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from gridbazaar.common.errors import InputError, require_format
from gridbazaar.results import files
from gridbazaar.results.data import FORMAT, MAIN_TABLES, ResultData
from gridbazaar.results.report.community import render_statements
from gridbazaar.results.report.page import render_page
from gridbazaar.results.report.run_report import render_report
from gridbazaar.results.tables import rounds

STATEMENTS = "statements.html"
FAILED = "failed"
"""The subfolder for a failed run that would otherwise replace good results."""

_UNEXPECTED_TABLES = (LookupError, TypeError, ValueError, AttributeError)
_log = logging.getLogger("gridbazaar")


class _Essentials(msgspec.Struct):
    format: int
    status: str = ""


def write_result(result: ResultData, folder: Path, table_format: files.TableFormat = "csv") -> Path:
    if not result.converged and _holds_success(folder):
        folder /= FAILED
    tables = {name: getattr(result, name) for name in MAIN_TABLES} | result.tables
    summary = msgspec.json.format(msgspec.json.encode(result.summary, enc_hook=_plain))
    texts = {files.SUMMARY: f"{summary.decode()}\n", files.REPORT: _report_or_apology(result)}
    if "community" in result.summary:
        texts[STATEMENTS] = render_statements(result)
    files.write_files(folder, tables, texts, table_format)
    if _status(folder / FAILED) not in (None, "converged"):
        files.discard(folder / FAILED)
    return folder


def read_result(folder: Path) -> ResultData:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder of results: there is no such folder")
    manifest = files.read_manifest(folder)
    if manifest and files.SUMMARY not in manifest.files:
        raise InputError(f"{folder} holds a study, not a run: open its {files.REPORT}")
    summary = read_summary(folder)
    if manifest is None or not {"prices", "schedules", "bills"} <= manifest.tables.keys():
        raise InputError(f"{folder / files.MANIFEST} is missing or damaged")
    tables = {name: manifest.read_table(folder, name) for name in manifest.tables}
    if "rounds" not in tables:  # A deployed agent's own results have none.
        tables["rounds"] = rounds([])
    if _status(folder / FAILED) not in (None, "converged"):
        _log.warning("a later run into %s failed, and is in %s", folder, folder / FAILED)
    prices, schedules, bills, played = (tables.pop(name) for name in MAIN_TABLES)
    return ResultData(summary, prices, schedules, bills, played, tables)


def redraw(folder: Path) -> tuple[ResultData, Path]:
    """Write a stored run's report again, and change no other file."""
    result = read_result(folder.expanduser())
    try:
        page = render_report(result)
    except InputError:
        raise
    except _UNEXPECTED_TABLES as error:
        raise InputError(
            f"the results in {folder} are not as a run wrote them ({type(error).__name__}: {error})"
        ) from error
    path = folder.expanduser() / files.REPORT
    files.replace_file(path, page)
    return result, path


def _report_or_apology(result: ResultData) -> str:
    """A plug-in's table, or an edited one, that cannot be drawn must not cost the run its files."""
    try:
        return render_report(result)
    except _UNEXPECTED_TABLES as error:
        why = f"the report could not be drawn from these tables ({type(error).__name__}: {error})"
        _log.warning("%s", why)
        return render_page(result.summary["name"], f"The status is {result.status}, but {why}.", [])


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / files.SUMMARY
    try:
        summary: dict[str, Any] = json.loads(path.read_bytes())
        essentials = msgspec.convert(summary, _Essentials)
    except FileNotFoundError:
        raise InputError(f"{folder} holds no results: it has no {files.SUMMARY}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError, msgspec.ValidationError) as error:
        raise InputError(f"{path} is not the summary of a run: {error}") from None
    require_format(essentials.format, FORMAT, folder)
    if not essentials.status:
        raise InputError(f"{path} is not the summary of a run: it has no status")
    return summary


def _status(folder: Path) -> str | None:
    try:
        return str(read_summary(folder)["status"])
    except InputError:
        return None


def _holds_success(folder: Path) -> bool:
    """A study, which has no summary, counts too."""
    return files.read_manifest(folder) is not None and _status(folder) in (None, "converged")


def _plain(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)
