"""What a reader hands back, and the helpers that readers share."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from dsrf.data.dataset import Dataset, Provenance, Skipped
from dsrf.data.files import File, Location
from dsrf.errors import InputError
from dsrf.schema.channels import Channels
from dsrf.schema.columns import Column
from dsrf.schema.columns.spelling import find_folded
from dsrf.settings.parsing import nearest

SKIP_BAD = "--set data.skip_bad=true"
ELSEWHERE = "the rows come from"


@dataclass
class Reading:
    """A dataset on its way into the cache. The other fields may change until `blocks` is used up."""

    format: str
    blocks: Iterable[np.ndarray] = ()
    """Runs of finished rows: uint8 `(n, H, W, C)` or floats `(n, ...)`."""
    count: int = 0
    """How many rows to expect, for the progress bar and the check of free space."""
    in_place: np.ndarray | None = None
    """The same rows, where the user's own file can be mapped as it is and needs no copy."""
    labels: np.ndarray | None = None
    classes: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    skipped: list[Skipped] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    kind: str | None = None
    """The name of the rows' space, unless they are images or points."""
    schema: tuple[Column, ...] = ()
    """A typed table's columns. Its blocks are float64 cells."""
    channels: Channels | None = None
    given_columns: tuple[int, ...] = ()
    whole: tuple[bool, ...] = ()
    provenance: Provenance = field(default_factory=Provenance)
    """These four are as in `Dataset`."""

    def label(self, values: np.ndarray) -> None:
        """Give each row a class by its entry in `values`. Classes are numbered in sorted order."""
        classes, labels = np.unique(values, return_inverse=True)
        self.labels, self.classes = labels.astype(np.int64), tuple(map(str, classes))

    def facts(self) -> dict[str, Any]:
        """What is known of the rows, as values that JSON can hold."""
        plain = ("format", "kind", "classes", "columns", "skipped", "notes", "channels", "given_columns")
        facts = {key: getattr(self, key) for key in (*plain, "warnings", "whole")}
        return {**facts, "provenance": vars(self.provenance), "schema": [asdict(column) for column in self.schema]}


def dataset_of(rows: np.ndarray, name: str, labels: np.ndarray | None, facts: dict[str, Any]) -> Dataset:
    names, dropped, cropped, pixel_range = facts["provenance"].values()
    return Dataset(
        np.asarray(rows),
        name,
        facts["format"],
        labels,
        classes=tuple(facts["classes"]),
        columns=tuple(facts["columns"]),
        skipped=tuple(Skipped(*entry) for entry in facts["skipped"]),
        notes=tuple(facts["notes"]),
        schema=tuple(map(Column.from_json, facts["schema"])),
        channels=facts["channels"],
        given_columns=tuple(facts["given_columns"]),
        provenance=Provenance(tuple(names), tuple(dropped), cropped, tuple(pixel_range) if pixel_range else None),
        warnings=tuple(facts["warnings"]),
        whole=tuple(facts["whole"]),
        _kind=facts["kind"],
        _digest=facts.get("digest"),
    )


def unused(source: Location, used: Iterable[File | None], instead: str) -> list[Skipped]:
    """The files of `source` that a reader passed over because it read `instead`."""
    names = {file.name for file in used if file}
    return [Skipped(file.name, f"{ELSEWHERE} {instead}") for file in source.files if file.name not in names]


def refuse_web_page(source: Location, file: File) -> None:
    if source.head(file).lstrip().lower().startswith((b"<!doctype", b"<html")):
        raise InputError(
            f"{source.origin(file)} is a web page, not data. A download that meets a quota or a login saves one "
            "under the file's name. Download it again in a browser."
        )


def pick_columns(wanted: Sequence[str], names: Sequence[str], width: int, origin: str) -> list[int]:
    """The positions of the `wanted` columns, each given by name or by its number from 1."""
    positions = []
    for name in wanted:
        if names.count(name) > 1:
            raise InputError(f"{origin} has several columns named '{name}'. Give --columns their positions, from 1.")
        if name in names:
            positions.append(names.index(name))
        elif name in map(str, range(1, width + 1)):
            positions.append(int(name) - 1)
        elif (at := find_folded(name, names)) is not None:
            positions.append(at)
        else:
            hint = nearest(name, list(filter(None, names))) if names else f"Give positions from 1 to {width}."
            raise InputError(f"--columns asks for '{name}', and {origin} has no such column. {hint}")
    return positions


def given_places(wanted: str | None, read: dict[int, str], origin: str) -> tuple[int, ...]:
    """Where the columns that `--given` names lie among those that are `read`: their names by source position."""
    by_name = {str(position + 1): at for at, position in enumerate(read)}
    by_name |= {name: at for at, name in enumerate(read.values())}
    names = [wanted] if wanted in by_name else [name.strip() for name in wanted.split(",")] if wanted else []
    if unknown := [name for name in names if name not in by_name]:
        raise InputError(
            f"--given asks for '{unknown[0]}', which is neither a file nor a column that is read from {origin}. "
            f"{nearest(unknown[0], list(read.values()))}"
        )
    places = tuple(dict.fromkeys(by_name[name] for name in names))
    if places and len(places) == len(read):
        raise InputError(f"--given names every column of {origin}, which leaves nothing to generate. Name fewer.")
    return places
