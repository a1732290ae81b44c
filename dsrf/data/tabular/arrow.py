"""Tables that bring their own types: Parquet files and pandas DataFrames."""

import hashlib
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsrf.data.dataset import Skipped
from dsrf.data.reading import Reading, pick_columns
from dsrf.data.settings import DataSettings
from dsrf.data.tabular.cells import is_text_type
from dsrf.data.tabular.raw_table import Grid, RawColumn
from dsrf.errors import InputError
from dsrf.store.atomic import write_bytes

_MAX_PARTS = 1024


def arrow_grid(table: pa.Table, settings: DataSettings, origin: str, reading: Reading) -> Grid:
    dtypes = _pandas_types(table.schema)
    names = table.column_names
    columns = [_raw(at, name, table.column(at), dtypes.get(name, "")) for at, name in enumerate(names)]
    parts: dict[int, list[int]] = {}  # They come last, so that the source's own columns keep their positions.
    for whole in columns[:] if settings.revised else ():
        for name, cells in _parts(whole.name, whole.cells):
            parts.setdefault(whole.position, []).append(len(columns))
            columns.append(replace(_raw(len(columns), name, cells, ""), part_of=whole.name))
    chosen = pick_columns(settings.columns, [raw.name for raw in columns], len(columns), origin)
    if not chosen:
        index = [name for name in names if name.startswith("__index_level_")]
        reading.skipped += [Skipped(f"column '{name}'", "it is the index of a DataFrame") for name in index]
        chosen = [at for at, name in enumerate(names) if name not in index]
    return Grid(origin, [columns[part] for at in chosen for part in parts.get(at, [at])])


def _parts(name: str, cells: pa.ChunkedArray, room: int = _MAX_PARTS) -> list[tuple[str, pa.ChunkedArray]]:
    """A column for each place in lists of numbers that have one length, as a robot's actions do. Otherwise none."""
    kind = cells.type
    if not (pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)):
        return []
    lengths = pc.unique(pc.list_value_length(cells)).drop_null().to_pylist()
    if len(lengths) != 1 or not 0 < lengths[0] <= room:
        return []
    present, flat, found = cells.is_valid().to_numpy(), pc.list_flatten(cells), []
    starts = (np.cumsum(present) - 1) * lengths[0]
    is_number = any(test(flat.type) for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean))
    for at in range(lengths[0]):
        part = f"{name}[{at}]", flat.take(pa.array(starts + at, mask=~present))
        if not (inner := [part] if is_number else _parts(*part, room // lengths[0])):
            return []
        found += inner
    return found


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
