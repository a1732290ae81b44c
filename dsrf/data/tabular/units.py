"""Numbers that carry a currency, a percent sign or a unit, which all cells of a column should share."""

import re

import numpy as np

from dsrf.data.tabular.cells import is_text_type
from dsrf.data.tabular.currencies import are_one_currency
from dsrf.data.tabular.examined import Examined
from dsrf.data.tabular.numbers import is_number, unit_of
from dsrf.errors import InputError

_UNIT = re.compile(r"(?<=\d)\D{1,12}$")


def in_one_unit(subject: Examined, values: np.ndarray) -> np.ndarray:
    """`values`, which were read cell by cell, once the signs of all cells agree."""
    if not is_text_type(subject.raw.cells.type) or not subject.holds(r"[^-+\d.,eE ?]"):
        return values
    texts, typed = subject.texts, subject.settings.typed
    units = np.array([unit_of(text) if is_number(text) else "" for text in texts.distinct], object)
    found = set(units) - {""}
    is_settled = bool(subject.stated) or not subject.settings.revised
    if subject.settings.revised and subject.holds(r"\d ?\p{Sc} ?\d"):
        raise InputError(
            f"In {subject.grid.origin}, {subject.raw.title} has a currency sign between digits, as in 1€50. "
            "Write a decimal mark there."
        )
    if not are_one_currency(found):
        fault = f"mixes {' and '.join(sorted(found)[:4])}"
        if not is_settled:
            remedy = f"take the numbers as they stand with {subject.override('real')}" if typed else "choose --columns"
            raise InputError(
                f"In {subject.grid.origin}, {subject.raw.title} {fault}. Convert it to one unit, or {remedy}."
            )
        subject.notes.append(f"The numbers of {subject.raw.title} are taken as they stand, though it {fault}.")
    elif found == {"%"}:
        return _as_shares(subject, values, texts.by_row(units == "%", False), is_settled)
    elif typed and not is_settled and not np.nansum(values % 1):  # "RON 95" is a fuel.
        for word in (one for one in sorted(found) if one.isascii() and one.isalpha()):
            subject.tell(f"{word} is taken for a currency. If it is part of a code, {subject.override('category')}.")
    return values


def _as_shares(subject: Examined, values: np.ndarray, signed: np.ndarray, is_settled: bool) -> np.ndarray:
    """Beside 72%, 61 has lost its sign and 0.61 has not. Their sizes tell which it is."""
    sizes = np.abs(np.nan_to_num(values))
    if not (bare := ~signed & (sizes > 0)).any():
        return values
    usual = np.median(sizes[signed & (sizes > 0)]) if sizes[signed].any() else 0.5
    lost = not is_settled and np.median(sizes[bare]) > max(10 * usual, min(1, 50 * usual))
    first = values[bare][0]
    reading = f"{first:g}% all the same" if lost else f"{100 * first:g}%"
    remedy = f"To take them as they stand, {subject.override('real')}" if lost else "If that is wrong, add their signs"
    remedy = remedy if subject.settings.typed else "If that is wrong, add their signs"
    subject.tell(f"{bare.sum():,} cell(s) lack the others' percent sign, and {first:g} is read as {reading}. {remedy}.")
    # By way of the text, so that 61 gives the very number that 61% does.
    return np.array([float(f"{one / 100:.15g}") for one in values]) * bare + values * ~bare if lost else values


def trailing_units(texts: list[str]) -> list[str]:
    """The words that follow the numbers, as in "12 kg". There are none unless each text is a number with one."""
    units = []
    for text in texts:
        if not (found := _UNIT.search(text)) or not is_number(text[: found.start()]):
            return []
        units.append(found[0])
    return list(dict.fromkeys(units))
