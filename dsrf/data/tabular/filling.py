"""From a grid to rows: every column with its type, or the numeric columns alone."""

from dataclasses import replace

import numpy as np

from dsrf.data.dataset import Provenance, Skipped
from dsrf.data.limits import MAX_TYPED_COLUMNS
from dsrf.data.reading import Reading, given_places
from dsrf.data.settings import DataSettings
from dsrf.data.tabular.cells import Texts, parse_numbers
from dsrf.data.tabular.detection import Detector, odd_cell
from dsrf.data.tabular.examined import Examined, LeftOut
from dsrf.data.tabular.personal import personal_data
from dsrf.data.tabular.raw_table import Grid
from dsrf.data.tabular.units import in_one_unit
from dsrf.errors import InputError
from dsrf.schema.columns.spelling import find_folded
from dsrf.settings.parsing import nearest

_LEAST_PERSONAL = 10**5  # Smaller numbers identify nobody, which spares most columns the look.


def fill(reading: Reading, grid: Grid, settings: DataSettings) -> Reading:
    """`reading` with the rows of `grid`."""
    if not grid.columns or not len(grid.columns[0].cells):
        raise InputError(f"{grid.origin} holds no row of data. Give --data another table.")
    if settings.typed and settings.edition > 1 and len(grid.columns) > MAX_TYPED_COLUMNS:
        raise InputError(
            f"{grid.origin} has {len(grid.columns):,} columns, past the limit of {MAX_TYPED_COLUMNS:,} for typed ones. "
            "Choose some with --columns, or learn its numbers as plain points with --set data.typed=false."
        )
    if not settings.typed:
        grid = _only_numeric(grid, settings, reading)
    if settings.skip_bad:
        grid = _without_bad_rows(grid, reading)
    if not grid.columns or not len(grid.columns[0].cells):
        raise InputError(f"Nothing in {grid.origin} can be used: every row is bad. Give --data other files.")
    if settings.typed:
        rows, names = _typed_rows(grid, settings, reading), [column.name for column in reading.schema]
    else:
        rows, names = _points(grid, settings, reading), [raw.label for raw in grid.columns]
        reading.given_columns = given_places(
            _given(grid, settings), {raw.position: raw.label for raw in grid.columns}, grid.origin
        )
    reading.blocks, reading.count, reading.columns = [rows], len(rows), tuple(names) * grid.named
    return reading


def _only_numeric(grid: Grid, settings: DataSettings, reading: Reading) -> Grid:
    if settings.columns:
        return replace(grid, columns=[replace(raw, numeric=True) for raw in grid.columns])
    for raw in grid.columns:
        if not raw.numeric:
            texts = Texts.of(raw.cells[:100]).distinct if not raw.cells.type.num_fields else [str(raw.cells.type)]
            why = f"it holds text, such as {texts[0][:20]!r}" if texts else "it has no values in the first rows"
            if personal := personal_data(Examined(raw, grid, settings, None, [])):  # No example, then.
                why = f"it {'holds' if personal.is_sure else 'may hold'} {personal.what}"
            reading.skipped += [Skipped(raw.title, why)] * bool(texts or raw.name)
    if not (columns := [raw for raw in grid.columns if raw.numeric]):
        raise InputError(
            f"{grid.origin} has no column that is mostly numbers, but for an index. Name its delimiter, such as --set "
            "data.delimiter=semicolon, name an index with --columns, or read every column with data.typed=true."
        )
    return replace(grid, columns=columns)


def _without_bad_rows(grid: Grid, reading: Reading) -> Grid:
    reasons: dict[int, str] = {}
    for raw in grid.columns:
        for row in np.flatnonzero(np.isnan(parse_numbers(raw.cells, grid.decimal)[0])) if raw.numeric else ():
            reasons.setdefault(int(row), f"{raw.title} has no usable number")
    if not reasons:
        return grid
    reading.skipped += [Skipped(grid.place(row).replace(",", ""), reasons[row]) for row in sorted(reasons)]
    reading.provenance = Provenance(dropped=tuple(sorted(reasons)))
    kept = np.delete(np.arange(len(grid.columns[0].cells)), list(reasons))
    columns = [replace(raw, cells=raw.cells.take(kept)) for raw in grid.columns]
    return replace(grid, columns=columns, place=lambda row: grid.place(int(kept[row])))


def _points(grid: Grid, settings: DataSettings, reading: Reading) -> np.ndarray:
    columns = np.empty((len(grid.columns), len(grid.columns[0].cells)), np.float32)
    for at, raw in enumerate(grid.columns):
        subject = Examined(raw, grid, settings, None, reading.notes)
        values, odd = subject.numbers
        if len(odd):
            raise odd_cell(raw, grid, int(odd[0]), typed=False)
        columns[at] = in_one_unit(subject, values)
        if not values[0] < _LEAST_PERSONAL and (personal := personal_data(subject)):
            reading.notes.append(f"Personal data: {raw.title} holds {personal.what}. --columns can leave it out.")
    if missing := int(np.isnan(columns).sum()):
        reading.notes.append(f"{missing:,} missing value(s) are NaN. data.skip_bad=true leaves out their rows.")
    return columns.T


def _typed_rows(grid: Grid, settings: DataSettings, reading: Reading) -> np.ndarray:
    stated, schema, columns, read = _stated_types(grid, settings), [], [], {}
    given = {settings.given, *(name.strip() for name in (settings.given or "").split(","))}
    for raw in grid.columns:
        is_asked_for = bool(settings.columns or given & {raw.label, str(raw.position + 1)})
        try:
            column, cells = Detector(raw, grid, settings, stated.get(raw.position), reading.notes).detect(is_asked_for)
        except LeftOut as reason:
            if raw.name or raw.cells.null_count < len(raw.cells):
                reading.skipped.append(Skipped(raw.title, str(reason)))
            continue
        schema.append(column)
        columns.append(cells)
        read[raw.position] = raw.label
    if all(column.type == "id" for column in schema):
        raise InputError(
            f"{grid.origin} has no column to learn: it holds no numbers, and no text that repeats. Name its delimiter, "
            "such as --set data.delimiter=semicolon, or a column's type, such as --set data.types.1=category."
        )
    reading.given_columns = given_places(_given(grid, settings), read, grid.origin)
    if ids := [schema[at].name for at in reading.given_columns if schema[at].type == "id"]:
        raise InputError(
            f"--given names '{ids[0]}', which is read as an id and so says nothing of its row. "
            f"Leave it out, or name its type: --set data.types.{ids[0]}=whole."
        )
    reading.kind, reading.schema = "table", tuple(schema)
    return np.stack(columns, axis=1)


def _given(grid: Grid, settings: DataSettings) -> str | None:
    """`settings.given`, in which the name of a column of lists stands for all its parts."""
    if not settings.given or not any(raw.part_of for raw in grid.columns):
        return settings.given
    names = (name.strip() for name in settings.given.split(","))
    return ",".join(",".join(raw.name for raw in grid.columns if raw.part_of == name) or name for name in names)


def _stated_types(grid: Grid, settings: DataSettings) -> dict[int, str]:
    positions = {str(raw.position + 1): raw.position for raw in grid.columns}
    positions |= {raw.label: raw.position for raw in grid.columns}
    types = dict(settings.types or {})
    of_lists = {raw.position: types[raw.part_of] for raw in grid.columns if raw.part_of in types}
    for name in sorted(types.keys() - positions.keys() - {raw.part_of for raw in grid.columns}):
        if (at := find_folded(name, [raw.label for raw in grid.columns])) is not None:
            positions[name] = grid.columns[at].position
        else:
            hint = nearest(name, [raw.label for raw in grid.columns])
            raise InputError(f"data.types names '{name}', and no such column is read from {grid.origin}. {hint}")
    return of_lists | {positions[name]: kind for name, kind in types.items() if name in positions}
