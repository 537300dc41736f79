"""Tables as Parquet, for results that are too large for CSV. They read back as from CSV."""

from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from gridbazaar.common.errors import InputError
from gridbazaar.common.progress import tracked
from gridbazaar.results.csv_tables import ColumnTypes, Kind, arrow_type, changed_since, layout_of

_ROWS_AT_ONCE = 250_000


def write_table(table: pd.DataFrame, path: Path) -> ColumnTypes:
    from pyarrow import parquet

    table = table.infer_objects()
    layout = layout_of(table)
    schema, starts = _schema(layout), range(0, len(table), _ROWS_AT_ONCE)
    with path.open("wb") as file, parquet.ParquetWriter(file, schema, compression="zstd") as writer:
        for first in tracked(f"writing {path.name}", starts, len(starts)):
            rows = table.iloc[first : first + _ROWS_AT_ONCE]
            pairs = zip(rows.items(), layout.columns.values(), strict=True)
            columns = [_values(column, kind) for (_, column), kind in pairs]
            writer.write_table(pa.table(columns, schema.names).cast(schema))
    return layout


def read_table(path: Path, layout: ColumnTypes) -> pd.DataFrame:
    from pyarrow import parquet

    schema = _schema(layout)
    try:
        with path.open("rb") as file:
            found = parquet.ParquetFile(file).read().select(schema.names).cast(schema)
    except (pa.ArrowException, OSError, KeyError, ValueError) as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        raise changed_since(path, str(error)) from None
    if found.num_rows != layout.rows:
        raise changed_since(path, f"it has {found.num_rows:,} rows, not {layout.rows:,}")
    table = pd.DataFrame({name: found[name].to_pandas() for name in schema.names}, copy=False)
    times = [name for name, kind in layout.columns.items() if kind == "time" and layout.zone]
    return table.assign(**{name: table[name].dt.tz_convert(layout.zone) for name in times})


def _schema(layout: ColumnTypes) -> Any:
    return pa.schema(
        (name, pa.large_string() if kind == "text" else arrow_type(kind, layout.zone))
        for name, kind in layout.columns.items()
    )


def _values(column: "pd.Series[Any]", kind: Kind) -> Any:
    if kind == "text" and not isinstance(column.dtype, pd.StringDtype):
        column = column.astype(object).map(str, na_action="ignore").astype("string")
    return pa.array(column, from_pandas=True)
