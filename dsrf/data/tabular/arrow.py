"""Tables that bring their own types: Parquet files and pandas DataFrames."""

import hashlib
import sys
from pathlib import Path
from typing import Any

import pyarrow as pa

from dsrf.data.dataset import Skipped
from dsrf.data.reading import Reading, pick_columns
from dsrf.data.settings import DataSettings
from dsrf.data.tabular.cells import is_text_type
from dsrf.data.tabular.raw_table import Grid, RawColumn
from dsrf.errors import InputError
from dsrf.store.atomic import write_bytes


def arrow_grid(table: pa.Table, settings: DataSettings, origin: str, reading: Reading) -> Grid:
    dtypes = _pandas_types(table.schema)
    names = table.column_names
    chosen = pick_columns(settings.columns, names, len(names), origin)
    if not chosen:
        index = [name for name in names if name.startswith("__index_level_")]
        reading.skipped += [Skipped(f"column '{name}'", "it is the index of a DataFrame") for name in index]
        chosen = [at for at, name in enumerate(names) if name not in index]
    return Grid(origin, [_raw(at, names[at], table.column(at), dtypes.get(names[at], "")) for at in chosen])


def _pandas_types(schema: pa.Schema) -> dict[str, str]:
    """Each column's type in the DataFrame that it came from. Arrow passes this on unchecked, and old writers differ."""
    try:
        columns = (schema.pandas_metadata or {}).get("columns", ())
        return {column.get("field_name") or column["name"]: str(column["numpy_type"]) for column in columns}
    except (ValueError, KeyError, TypeError, AttributeError):  # The file's own types still hold.
        return {}


def _raw(position: int, name: str, cells: pa.ChunkedArray, dtype: str) -> RawColumn:
    kind = cells.type
    numeric = pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    if pa.types.is_dictionary(kind):
        levels = "" if is_text_type(kind.value_type) else f"[{pa.array([], kind.value_type).to_numpy(False).dtype}]"
        cells, dtype = cells.unify_dictionaries(), ("ordered" if kind.ordered else "category") + levels
    elif pa.types.is_timestamp(kind):
        dtype = f"datetime64[{kind.unit}{f', {kind.tz}' if kind.tz else ''}]"
    elif pa.types.is_duration(kind):
        dtype = f"timedelta64[{kind.unit}]"
    elif pa.types.is_temporal(kind):
        dtype = "date" if pa.types.is_date(kind) else "time"
    elif pa.types.is_decimal(kind):
        cells, dtype = cells.cast(pa.string()), ""
    elif is_text_type(kind) or str(kind) in ("string_view", "null"):
        cells, dtype = cells.cast(pa.large_string()), dtype or "str"
    elif dtype in ("", "object"):
        dtype = str(pa.array([], kind).to_numpy(False).dtype) if numeric else ""
    return RawColumn(position, name, cells, numeric, dtype)


def is_frame(value: Any) -> bool:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def frame_table(frame: Any) -> pa.Table:
    """A DataFrame without its index. Mixed Python objects, periods and intervals are read as text."""
    frame = frame.rename(columns=str)
    if frame.columns.has_duplicates:
        raise InputError(
            f"The DataFrame has several columns named '{frame.columns[frame.columns.duplicated()][0]}'. Rename them."
        )
    for name, dtype in frame.dtypes.items():  # Arrow would store periods and intervals as pandas' own codes.
        if str(dtype).startswith(("period", "interval")):
            frame[name] = frame[name].astype(object).map(str, na_action="ignore")
        elif dtype == "category" and str(dtype.categories.dtype).startswith(("period", "interval")):
            frame[name] = frame[name].cat.rename_categories(str)
    for name in frame.columns[frame.dtypes == "object"]:
        try:
            pa.array(frame[name], from_pandas=True)
        except (pa.ArrowException, OverflowError):
            frame[name] = frame[name].map(str, na_action="ignore").astype(object)
    try:
        return pa.Table.from_pandas(frame, preserve_index=False)
    except (pa.ArrowException, TypeError) as error:
        raise InputError(f"The DataFrame cannot be read: {error}. Convert that column, or drop it.") from None


def save_frame(frame: Any, folder: Path) -> Path:
    """A DataFrame as a Parquet file in `folder` that is named for its content, so that a run can find it again."""
    from pyarrow import parquet

    buffer = pa.BufferOutputStream()
    parquet.write_table(frame_table(frame), buffer)
    content = buffer.getvalue().to_pybytes()
    path = folder / f"frame-{hashlib.sha256(content).hexdigest()[:12]}.parquet"
    if not path.exists():
        write_bytes(path, content)
    return path
