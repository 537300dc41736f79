"""Writing tables and pages to a folder without harming what is already there.

A folder's manifest lists the files that we wrote. Only those are ever replaced or removed.
"""

import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Literal, TypeAlias, get_args

import msgspec
import pandas as pd

from gridbazaar.common.errors import InputError, require_format, suggestion
from gridbazaar.results.data import FORMAT, STANDARD_TABLES
from gridbazaar.results.table_files import ColumnTypes, read_table, write_table

TableFormat: TypeAlias = Literal["csv", "parquet"]

_TABLE_FORMATS = get_args(TableFormat)
MANIFEST, SUMMARY, REPORT = "manifest.json", "summary.json", "report.html"
_PLAIN_NAME = re.compile(r"\w[\w .+=,()-]{0,200}")


class Manifest(msgspec.Struct, omit_defaults=True):
    format: int
    files: list[str]
    """Every file that was written with this manifest, the tables' among them."""
    tables: dict[str, ColumnTypes]
    table_format: TableFormat = "csv"

    def read_table(self, folder: Path, name: str) -> pd.DataFrame:
        return read_table(folder / f"{name}.{self.table_format}", self.tables[name])


class _ManifestVersion(msgspec.Struct):
    format: int


def read_manifest(folder: Path) -> Manifest | None:
    """None if the folder has none of ours."""
    try:
        text = (folder / MANIFEST).read_bytes().decode("utf-8-sig")
        version = msgspec.json.decode(text, type=_ManifestVersion).format
        manifest = msgspec.json.decode(text, type=Manifest) if version <= FORMAT else None
    except (OSError, UnicodeError, msgspec.DecodeError):
        return None
    require_format(version, FORMAT, folder)
    if manifest and all(map(_PLAIN_NAME.fullmatch, [*manifest.files, *manifest.tables])):
        return manifest
    return None


def require_writable(
    folder: Path, inputs: Iterable[Path] = (), table_format: TableFormat = "csv"
) -> None:
    """Refuse a folder that cannot take results, before any time is spent on a run."""
    try:
        nearest = next(path for path in (folder, *folder.resolve().parents) if path.exists())
    except OSError as error:
        raise _unwritable(folder, error.strerror) from None
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise _unwritable(folder, f"{nearest} is not a writable folder")
    require_no_input(folder, inputs)
    _require_free(folder, [MANIFEST, SUMMARY, REPORT, *_file_names(STANDARD_TABLES, table_format)])


def _file_names(tables: Iterable[str], table_format: TableFormat) -> list[str]:
    if table_format not in _TABLE_FORMATS:
        advice = suggestion(table_format, _TABLE_FORMATS)
        raise InputError(f"unknown format of tables '{table_format}'; {advice}")
    return [f"{name}.{table_format}" for name in tables]


def require_no_input(folder: Path, inputs: Iterable[Path]) -> None:
    """Refuse to replace an earlier run's file if the scenario now reads it."""
    if not (resolved := {path.resolve() for path in inputs}):
        return
    for name in _ours(folder):
        if (folder / name).resolve() in resolved:
            raise _unwritable(
                folder,
                f"the scenario reads its {name}, which would be overwritten; "
                "copy that file elsewhere, or choose another folder",
            )


def write_files(
    folder: Path,
    tables: Mapping[str, pd.DataFrame],
    texts: Mapping[str, str],
    table_format: TableFormat = "csv",
) -> None:
    """Write a file for each table, and each text, in place of the folder's earlier results.

    Either all of the earlier files stay, or all are replaced.
    """
    names = [*_file_names(tables, table_format), *texts]
    for name in names:
        if not _PLAIN_NAME.fullmatch(name):
            raise _unwritable(folder, f"'{name}' is not a plain file name")
    try:
        _require_free(folder, [MANIFEST, *names])
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".writing-") as staging:
            layouts = {
                name: write_table(table, Path(staging, f"{name}.{table_format}"))
                for name, table in tables.items()
            }
            for name, text in texts.items():
                _write_text(Path(staging, name), text)
            manifest = msgspec.json.encode(Manifest(FORMAT, names, layouts, table_format))
            Path(staging, MANIFEST).write_bytes(msgspec.json.format(manifest) + b"\n")
            _swap(folder, Path(staging), [MANIFEST, *names])
    except OSError as error:
        raise _unwritable(folder, error.strerror) from None


def replace_file(path: Path, text: str) -> None:
    try:
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".writing-") as staging:
            _write_text(Path(staging, path.name), text)
            Path(staging, path.name).replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def discard(folder: Path) -> None:
    """Remove our files from a folder, and the folder if that empties it."""
    with suppress(OSError, InputError):
        if ours := [] if folder.is_symlink() else _ours(folder):
            for name in reversed(ours):
                (folder / name).unlink()
            folder.rmdir()


def _write_text(path: Path, text: str) -> None:
    path.write_bytes(text.encode(errors="replace"))


def _ours(folder: Path) -> list[str]:
    manifest = read_manifest(folder)
    names = dict.fromkeys([MANIFEST, *manifest.files] if manifest else [])
    return _in_order(name for name in names if (folder / name).is_file())


def _in_order(names: Iterable[str]) -> list[str]:
    """Files arrive in this order and leave in the reverse one.

    So even a killed process leaves no file unlisted, and no summary beside partial tables.
    """
    return sorted(names, key=lambda name: (name != MANIFEST, name == SUMMARY))


def _require_free(folder: Path, names: Iterable[str]) -> None:
    ours = _ours(folder)
    for name in names:
        if name not in ours and os.path.lexists(folder / name):
            raise _unwritable(
                folder,
                f"its {name} is not from an earlier run and would be overwritten; "
                "move it, or choose another folder",
            )


def _swap(folder: Path, staging: Path, names: list[str]) -> None:
    # The earlier files are kept outside the staging folder, so that they survive if they cannot be
    # put back.
    earlier = Path(tempfile.mkdtemp(dir=folder, prefix=".earlier-"))
    moves = [(folder / name, earlier / name) for name in reversed(_ours(folder))]
    moves += [(staging / name, folder / name) for name in _in_order(names)]
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            source.replace(target)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                target.replace(source)
        earlier.rmdir()
        raise
    shutil.rmtree(earlier)


def _unwritable(folder: Path, why: str | None) -> InputError:
    return InputError(f"cannot write results to {folder}: {why}")
