"""A table as a file that reads back exactly.

It is CSV that is safe in a spreadsheet, or Parquet if its name ends so, which suits large results.
"""

from pathlib import Path
from typing import Any, BinaryIO, Literal, TypeAlias

import msgspec
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from gridbazaar.common.errors import InputError
from gridbazaar.common.progress import tracked
from gridbazaar.results.csv_lines import guarded, lines, unguarded

Kind: TypeAlias = Literal["integer", "number", "boolean", "text", "time"]

_KINDS: dict[str, Kind] = {"i": "integer", "u": "integer", "f": "number", "b": "boolean"}
_ROWS_AT_ONCE = 250_000


class ColumnTypes(msgspec.Struct, omit_defaults=True):
    """What CSV cannot say about a table."""

    rows: int
    columns: dict[str, Kind]
    zone: str | None = None


def write_table(table: pd.DataFrame, path: Path) -> ColumnTypes:
    table, stage = table.infer_objects(), f"writing {path.name}"
    layout = _layout_of(table)
    with path.open("wb") as file:
        if path.suffix == ".parquet":
            _write_parquet(file, table, layout, stage)
        else:
            file.writelines(lines(table, stage))
    return layout


def read_table(path: Path, layout: ColumnTypes) -> pd.DataFrame:
    read = _read_parquet if path.suffix == ".parquet" else _read_csv
    try:
        with path.open("rb") as file:
            found = read(file, layout)
    except (pa.ArrowException, OSError, KeyError, ValueError) as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        raise _changed_since(path, str(error)) from None
    if found.num_rows != layout.rows:
        raise _changed_since(path, f"it has {found.num_rows:,} rows, not {layout.rows:,}")
    pairs = zip(layout.columns.items(), found.columns, strict=True)
    return pd.DataFrame(
        {name: _column(values, kind, layout.zone) for (name, kind), values in pairs}, copy=False
    )


def _layout_of(table: pd.DataFrame) -> ColumnTypes:
    zones = [kind.tz for kind in table.dtypes if isinstance(kind, pd.DatetimeTZDtype)]
    columns = {str(name): _kind(column) for name, column in table.items()}
    return ColumnTypes(len(table), columns, str(zones[0]) if zones else None)


def _kind(column: "pd.Series[Any]") -> Kind:
    return "time" if column.dtype.kind == "M" else _KINDS.get(column.dtype.kind, "text")


def _schema(layout: ColumnTypes, text: Any) -> Any:
    types = {
        "integer": pa.int64(),
        "number": pa.float64(),
        "boolean": pa.bool_(),
        "text": text,
        "time": pa.timestamp("us", "UTC" if layout.zone else None),
    }
    return pa.schema((name, types[kind]) for name, kind in layout.columns.items())


def _write_parquet(file: BinaryIO, table: pd.DataFrame, layout: ColumnTypes, stage: str) -> None:
    from pyarrow import parquet

    schema, starts = _schema(layout, pa.large_string()), range(0, len(table), _ROWS_AT_ONCE)
    with parquet.ParquetWriter(file, schema, compression="zstd") as writer:
        for first in tracked(stage, starts, len(starts)):
            rows = table.iloc[first : first + _ROWS_AT_ONCE]
            pairs = zip(rows.items(), layout.columns.values(), strict=True)
            columns = [_values(column, kind) for (_, column), kind in pairs]
            writer.write_table(pa.table(columns, schema.names).cast(schema))


def _values(column: "pd.Series[Any]", kind: Kind) -> Any:
    if kind == "text" and not isinstance(column.dtype, pd.StringDtype):
        column = column.astype(object).map(str, na_action="ignore").astype("string")
    return pa.array(column, from_pandas=True)


def _read_parquet(file: BinaryIO, layout: ColumnTypes) -> Any:
    from pyarrow import parquet

    schema = _schema(layout, pa.large_string())
    return parquet.ParquetFile(file).read().select(schema.names).cast(schema)


def _read_csv(file: BinaryIO, layout: ColumnTypes) -> Any:
    schema = _schema(layout, pa.dictionary(pa.int32(), pa.string()))
    headers = {guarded(column.name): column.type for column in schema}
    cells = pyarrow.csv.ConvertOptions(
        column_types=headers,
        include_columns=list(headers),
        null_values=[""],
        strings_can_be_null=True,
        quoted_strings_can_be_null=False,
    )
    rows = pyarrow.csv.ParseOptions(newlines_in_values=True, ignore_empty_lines=len(headers) > 1)
    return pyarrow.csv.read_csv(file, parse_options=rows, convert_options=cells)


def _column(values: Any, kind: Kind, zone: str | None) -> "pd.Series[Any]":
    # Only the texts of a CSV file are guarded, and only those are read as a dictionary.
    if pa.types.is_dictionary(values.type):
        coded = values.unify_dictionaries().combine_chunks()
        texts = [unguarded(text) for text in coded.dictionary.to_pylist()]
        values = pa.array(texts, pa.large_string()).take(coded.indices)
    column: pd.Series[Any] = values.to_pandas()
    return column.dt.tz_convert(zone) if kind == "time" and zone else column


def _changed_since(path: Path, how: str) -> InputError:
    shown = "".join(filter(str.isprintable, how[:200]))
    return InputError(f"{path} has changed since it was written: {shown}")
