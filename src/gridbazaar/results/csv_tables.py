"""Tables as CSV that is safe in a spreadsheet and reads back exactly."""

from pathlib import Path
from typing import Any, Literal, TypeAlias

import msgspec
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from gridbazaar.common.errors import InputError
from gridbazaar.results.csv_lines import guarded, lines, unguarded

Kind: TypeAlias = Literal["integer", "number", "boolean", "text", "time"]

_KINDS: dict[str, Kind] = {"i": "integer", "u": "integer", "f": "number", "b": "boolean"}


class ColumnTypes(msgspec.Struct, omit_defaults=True):
    """What CSV cannot say about a table."""

    rows: int
    columns: dict[str, Kind]
    zone: str | None = None


def write_table(table: pd.DataFrame, path: Path) -> ColumnTypes:
    table = table.infer_objects()
    with path.open("wb") as file:
        file.writelines(lines(table, f"writing {path.name}"))
    return layout_of(table)


def layout_of(table: pd.DataFrame) -> ColumnTypes:
    zones = [kind.tz for kind in table.dtypes if isinstance(kind, pd.DatetimeTZDtype)]
    columns = {str(name): _kind(column) for name, column in table.items()}
    return ColumnTypes(len(table), columns, str(zones[0]) if zones else None)


def arrow_type(kind: Kind, zone: str | None) -> Any:
    return {
        "integer": pa.int64(),
        "number": pa.float64(),
        "boolean": pa.bool_(),
        "text": pa.dictionary(pa.int32(), pa.string()),
        "time": pa.timestamp("us", "UTC" if zone else None),
    }[kind]


def read_table(path: Path, layout: ColumnTypes) -> pd.DataFrame:
    headers = {
        guarded(name): arrow_type(kind, layout.zone) for name, kind in layout.columns.items()
    }
    cells = pyarrow.csv.ConvertOptions(
        column_types=headers,
        include_columns=list(headers),
        null_values=[""],
        strings_can_be_null=True,
        quoted_strings_can_be_null=False,
    )
    rows = pyarrow.csv.ParseOptions(newlines_in_values=True, ignore_empty_lines=len(headers) > 1)
    try:
        with path.open("rb") as file:
            found = pyarrow.csv.read_csv(file, parse_options=rows, convert_options=cells)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (pa.ArrowException, UnicodeError) as error:
        raise changed_since(path, str(error)) from None
    if found.num_rows != layout.rows:
        raise changed_since(path, f"it has {found.num_rows:,} rows, not {layout.rows:,}")
    pairs = zip(layout.columns.items(), found.columns, strict=True)
    return pd.DataFrame(
        {name: _column(values, kind, layout.zone) for (name, kind), values in pairs}, copy=False
    )


def _kind(column: "pd.Series[Any]") -> Kind:
    return "time" if column.dtype.kind == "M" else _KINDS.get(column.dtype.kind, "text")


def _column(values: Any, kind: Kind, zone: str | None) -> "pd.Series[Any]":
    if kind == "text":
        coded = values.unify_dictionaries().combine_chunks()
        texts = [unguarded(text) for text in coded.dictionary.to_pylist()]
        values = pa.array(texts, pa.large_string()).take(coded.indices)
    column: pd.Series[Any] = values.to_pandas()
    return column.dt.tz_convert(zone) if kind == "time" and zone else column


def changed_since(path: Path, how: str) -> InputError:
    shown = "".join(filter(str.isprintable, how[:200]))
    return InputError(f"{path} has changed since it was written: {shown}")
