"""One table's rows in the terms of another's columns, so that a level or a large number means the same in both."""

from collections.abc import Sequence

import numpy as np

from dsrf.data.dataset import Dataset
from dsrf.data.tabular.numbers import to_number
from dsrf.errors import InputError
from dsrf.schema.columns import Column
from dsrf.schema.columns.spelling import spell


def matched(data: Dataset, schema: tuple[Column, ...]) -> Dataset:
    """Columns match by name. A level that `schema` lacks gets the position after its last."""
    if data.schema == schema:
        return data
    names = [column.name for column in data.schema]
    same_order = names == [column.name for column in schema]
    if absent := [column.name for column in schema if column.name not in names and column.type != "id"]:
        raise InputError(
            f"{data.name} lacks the column '{absent[0]}'. Give a table with all of the model's columns, as "
            "`dsrf sample --columns all` writes one, or train a new model in another --run folder."
        )

    def convert(rows: np.ndarray) -> np.ndarray:
        converted = np.zeros((len(rows), len(schema)))
        for at, column in enumerate(schema):
            if column.type != "id":
                place = at if same_order else names.index(column.name)
                converted[:, at] = _cells(rows[:, place], data.schema[place], column, data.name)
        return converted

    return data.with_cells(convert, schema)


def _cells(cells: np.ndarray, found: Column, wanted: Column, origin: str) -> np.ndarray:
    if not (found.has_levels or wanted.has_levels) and found.is_time == wanted.is_time:
        return cells + (found.origin - wanted.origin)
    if found.type == wanted.type == "flag":
        return cells
    distinct, which = np.unique(cells, return_inverse=True)
    texts = spell(distinct, found)
    if wanted.has_levels:
        return np.array(_positions(texts, wanted))[which]
    numbers = np.array([to_number(text, "point") for text in texts]) - wanted.origin
    if wanted.is_time or (np.isnan(numbers) != np.isnan(distinct)).any():
        raise InputError(
            f"The column '{found.name}' of {origin} is read as {found.type}, where the model has {wanted.type}. "
            f"Fix it, or name its type: --set data.types.{found.name}={wanted.type}."
        )
    return numbers[which]


def _positions(texts: Sequence[str], column: Column) -> list[float]:
    """A code that has lost its zeros, as 501 for 00501, is still known by its number."""
    by_text = {"": np.nan} | {level: at for at, level in enumerate(column.levels)}
    by_number = {number: at for at, number in enumerate(column.numbers)}
    unknown = len(column.levels)
    return [by_text.get(text, by_number.get(to_number(text, "point"), unknown)) for text in texts]
