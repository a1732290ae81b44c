"""Parquet files, alone or as the parts of one table in a folder."""

from urllib.parse import unquote

import pyarrow as pa

from dsrf.data.files import File, Location, explained_read
from dsrf.data.limits import MAX_TABLE_BYTES, in_units
from dsrf.data.reading import Reading, unused
from dsrf.data.settings import DataSettings
from dsrf.data.tabular.arrow import arrow_grid
from dsrf.data.tabular.filling import fill
from dsrf.errors import InputError

_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def read(source: Location, settings: DataSettings) -> Reading | None:
    others = [file for file in source.files if not file.base.startswith("_")]  # Such as _SUCCESS and _metadata.
    if not others or not any(file.base.endswith((".parquet", ".pq")) for file in others[1:]):
        others = others[: len(others) == 1]
    files = [file for file in others if source.head(file).startswith(b"PAR1")]
    if not files or 2 * len(files) < len(others):
        return None
    parts, room = [], MAX_TABLE_BYTES
    for file in files:
        parts.append(_part(source, file, room))
        room -= parts[-1].nbytes
    for file, part in zip(files, parts, strict=True):
        if set(part.schema.names) != set(parts[0].schema.names):
            raise InputError(f"{source.origin(file)} has other columns than {files[0].name}. Give --data one table.")
    try:
        table = pa.concat_tables(parts, promote_options="permissive") if len(parts) > 1 else parts[0]
    except pa.ArrowException as error:
        raise InputError(f"The files in {source.path} differ in type ({error}). Give --data one table.") from None
    reading = Reading("Parquet", skipped=unused(source, files, "the Parquet files"))
    return fill(reading, arrow_grid(table, settings, str(source.path), reading), settings)


def _part(source: Location, file: File, room: int) -> pa.Table:
    """One file, with a column for each `key=value` folder above it."""
    from pyarrow import parquet

    too_large = InputError(
        f"{source.path} is larger than the limit of {in_units(MAX_TABLE_BYTES)} once unpacked. "
        "Give --data a part of its rows."
    )
    with source.open(file) as stream, explained_read(source.origin(file), pa.ArrowException):
        # Spark's times would overflow as nanoseconds, where they stand for "never" with the year 9999.
        reader, batches = parquet.ParquetFile(stream, coerce_int96_timestamp_unit="us"), []
        claimed = sum(reader.metadata.row_group(at).total_byte_size for at in range(reader.num_row_groups))
        if max(claimed, 4 * reader.metadata.num_rows * reader.metadata.num_columns) > room:
            raise too_large
        for batch in reader.iter_batches(8192):
            batches.append(batch)
            if (room := room - batch.nbytes) < 0:
                raise too_large
    table = pa.Table.from_batches(batches, reader.schema_arrow)
    for key, equals, value in (folder.partition("=") for folder in file.folder.split("/")):
        if equals and key not in table.column_names:
            cell = pa.scalar(None if value == _NO_PARTITION else unquote(value), pa.string())
            table = table.append_column(key, pa.repeat(cell, len(table)))
    return table
