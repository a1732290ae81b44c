"""How `dsrf sample` writes the rows of each space."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dsrf.errors import InputError
from dsrf.progress import Task, note
from dsrf.schema.columns import Column, as_numbers
from dsrf_export.writers.arrays import check_free, counted, default_names, require_writer, write_samples
from dsrf_export.writers.tabular import TABLE_SUFFIXES, write_table

Batches = Iterator[np.ndarray]


@dataclass(frozen=True)
class Form:
    count: int
    suffix: str
    """These two are the defaults."""
    write: Callable[[Batches, int, Path, bool], Path]
    """Takes batches of whole rows, their count, the path, and whether to overwrite."""


def form_of(space: Mapping[str, Any], wanted: Sequence[str] | None = None) -> Form:
    """`space` is as an export's metadata holds it, and `wanted` names columns, or is `["all"]`."""
    return _FORMS.get(space["name"], _arrays)(space, wanted or ())


def _arrays(space: Mapping[str, Any], wanted: Sequence[str], count: int = 5000, suffix: str = ".npy") -> Form:
    if wanted:
        raise InputError(f"--columns is for tables, and this model makes {space['name']}. Leave it out.")
    return Form(count, suffix, lambda batches, count, out, overwrite: write_samples(batches, count, out, (), overwrite))


def _array(space: Mapping[str, Any], wanted: Sequence[str]) -> Form:
    plain = _arrays(space, wanted, count=64)

    def write(batches: Batches, count: int, out: Path, overwrite: bool) -> Path:
        if out.suffix.lower() != ".png":
            return plain.write(batches, count, out, overwrite)
        require_writer("matplotlib", out, instead=".npy")
        from dsrf.report.arrays import array_samples

        check_free(out, overwrite)
        with Task("sample", shown := min(count, plain.count), "samples") as task:
            rows = np.concatenate(list(counted(batches, shown, task)))
        return array_samples({"samples": rows}, space.get("channels", "last"), has_reference=False).save(out)

    return replace(plain, write=write)


def _points(space: Mapping[str, Any], wanted: Sequence[str]) -> Form:
    names = list(space["columns"]) or default_names(len(space["mean"]))
    chosen = _chosen(wanted or ["all"], names)

    def write(batches: Batches, count: int, out: Path, overwrite: bool) -> Path:
        return write_samples((rows[:, chosen] for rows in batches), count, out, [names[at] for at in chosen], overwrite)

    return Form(5000, ".csv" if space["columns"] or wanted or len(names) != 2 else ".png", write)


def _table(space: Mapping[str, Any], wanted: Sequence[str]) -> Form:
    schema = [Column.from_json(column) for column in space["schema"]]
    numeric = [at for at, column in enumerate(schema) if column.numeric]
    asked = _chosen(wanted, [column.name for column in schema])

    def write(batches: Batches, count: int, out: Path, overwrite: bool) -> Path:
        suffix = out.suffix.lower()
        whole = suffix in (TABLE_SUFFIXES if space.get("given") else (".parquet", ".xlsx"))
        plain = not asked and bool(numeric) and not whole
        chosen = asked or (numeric if plain else list(range(len(schema))))
        columns, batches = [schema[at] for at in chosen], (rows[:, chosen] for rows in batches)
        if plain:
            columns = list(map(_as_plain_numbers, columns, space["columns"] or default_names(len(columns))))
        if suffix in TABLE_SUFFIXES or not all(column.numeric for column in columns):
            write_table(batches, count, out, columns, overwrite)
        else:
            numbers = (as_numbers(rows, columns) for rows in batches)
            write_samples(numbers, count, out, [column.name for column in columns], overwrite)
        if plain and (others := [column.name for column in schema if not column.numeric]):
            note(f"Only the numeric columns were written. --columns all adds: {', '.join(others)}.")
        return out

    is_plane = not wanted and not space["columns"] and len(schema) == len(numeric) == 2
    return Form(5000, ".png" if is_plane else ".csv", write)


def _as_plain_numbers(column: Column, name: str) -> Column:
    levels = zip(column.levels, column.numbers, strict=True)
    return replace(
        column, name=name, levels=tuple(text if text.isdecimal() else str(number) for text, number in levels)
    )


def _chosen(wanted: Sequence[str], names: list[str]) -> list[int]:
    """By name, or by position from 1."""
    if list(wanted) == ["all"]:
        return list(range(len(names)))
    places = {str(at + 1): at for at in range(len(names))} | {name: at for at, name in enumerate(names)}
    if unknown := [name for name in wanted if name not in places]:
        raise InputError(f"--columns asks for '{unknown[0]}'. Give `all`, or choose from: {', '.join(names)}.")
    return [places[name] for name in wanted]


_FORMS: dict[str, Callable[[Mapping[str, Any], Sequence[str]], Form]] = {
    "images": partial(_arrays, count=64, suffix=".png"),
    "latents": partial(_arrays, count=64, suffix=".png"),
    "points": _points,
    "table": _table,
    "array": _array,
    "masked": _array,
    "chunks": _array,
}
