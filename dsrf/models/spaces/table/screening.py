"""Trials on a few rows. Most pairs of columns fail them, which keeps the search for relations in a wide table quick."""

from collections.abc import Callable

import numpy as np

_TRIAL_ROWS = 256


def evenly_spaced(count: int, most: int = _TRIAL_ROWS) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).astype(np.int64)


def passing(holds: Callable[[np.ndarray, np.ndarray], np.ndarray], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The `columns` for which `holds(rows, columns)`. What fails on a few of the rows is not tried on more."""
    for count in (4, 32, len(rows)):
        if len(columns):
            columns = columns[holds(rows[:count], columns)]
    return columns
