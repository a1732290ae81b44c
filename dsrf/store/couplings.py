"""A coupling is a folder with `manifest.json` and shards named `pairs-FIRSTROW.safetensors`, both at version 2.

In name order, the shards hold the pairs in row order. Where a shard ends depends on timing, and the pairs do not. A row
that turns non-finite or passes the solver's step limit counts as failed, and is not stored. A shard has these tensors:

- `x0` and `x1` are the two ends, as float32 states.
- `path` holds the states between them at equal times, if `pairs.segments` is above 1.
- `row` is the int32 number of the training row that has the pair's conditions or its source.
- `label` is the class, as int64, or as int32 beside `row`. Version 1 has no `row`, and its `label` holds a condition's
  flattened float32 state, followed by a 1.

Each shard also describes itself in its metadata, so `gen-pairs` can rebuild a lost manifest. The manifest has:

- `model`, `shape` and `classes`: the `sha256` of the model that made the pairs, and what it takes.
- `solver`, `correction`, `guidance`, `real`, `any_class`, `segments` and `seed`, as they were asked for.
- `data`: the fingerprint of the data behind real pairs or conditions, or null.
- `counts`: the rows `requested`, the `pairs` stored, the rows that `failed`, and the total `nfe` and `passes`.
- `shards`: for each its `file` and `sha256`, its rows `start` to `stop`, its own `pairs`, `nfe`, `passes` and
  `seconds`, and the `precision` that a search ranked in.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path

from pydantic import TypeAdapter, ValidationError
from torch import Tensor

from dsrf.compat.couplings import as_requested
from dsrf.errors import InputError
from dsrf.settings import Record
from dsrf.store.formats import DamagedFileError, Format
from dsrf.store.tensors import read_tensors, write_tensors

COUPLING = Format("coupling", 2)
SHARD = Format("shard", 2)
MANIFEST = "manifest.json"
SHARD_FILES = "pairs-*.safetensors"


@dataclass(frozen=True)
class Tally:
    """What became of rows `start` to `stop`. Those that failed are not among the `pairs`."""

    start: int
    stop: int
    pairs: int
    nfe: int
    passes: int
    seconds: float
    precision: str | None = field(default=None, kw_only=True)
    """What a search ranked in."""


@dataclass(frozen=True)
class Shard(Tally):
    file: str
    sha256: str


@dataclass
class Coupling:
    """A coupling's manifest. `origin` holds all that decides a row's pair; `count` is the number of rows asked for."""

    folder: Path
    origin: Record
    count: int
    shards: list[Shard] = field(default_factory=list)

    @classmethod
    def open(cls, folder: Path) -> "Coupling":
        if not (folder / MANIFEST).exists() and not any(folder.glob(SHARD_FILES)):
            raise InputError(f"There is no coupling at {folder}. Check the path, or make one with `dsrf gen-pairs`.")
        content = COUPLING.read_json(folder / MANIFEST)
        try:
            shards = TypeAdapter(list[Shard]).validate_python(content.pop("shards"))
            count = TypeAdapter(int).validate_python(content.pop("counts")["requested"])
        except (KeyError, TypeError, ValidationError):
            raise DamagedFileError(folder / MANIFEST, "an entry is missing or wrong") from None
        if any(Path(shard.file).name != shard.file for shard in shards):
            raise DamagedFileError(folder / MANIFEST, "it lists a shard outside its folder")
        return cls(folder, content, count, shards)

    @property
    def pairs(self) -> int:
        return sum(shard.pairs for shard in self.shards)

    @property
    def done(self) -> int:
        return sum(shard.stop - shard.start for shard in self.shards)

    @property
    def seconds(self) -> float:
        return sum(shard.seconds for shard in self.shards)

    @property
    def identity(self) -> Record:
        """What a model's lineage says of the pairs that it was trained on."""
        return {**self.origin, "count": self.count}

    @property
    def request(self) -> Record:
        """`origin` as settings that any machine can follow."""
        return as_requested(self.origin, any(shard.precision for shard in self.shards))

    def counts(self) -> Record:
        return {
            "requested": self.count,
            "pairs": self.pairs,
            "failed": self.done - self.pairs,
            "nfe": sum(shard.nfe for shard in self.shards),
            "passes": sum(shard.passes for shard in self.shards),
        }

    def missing(self) -> list[range]:
        """The row numbers that no shard covers yet."""
        starts = [0, *(shard.stop for shard in self.shards)]
        stops = [*(shard.start for shard in self.shards), self.count]
        return [range(start, stop) for start, stop in zip(starts, stops, strict=True) if start < stop]

    def lacks(self, tally: Tally) -> bool:
        """Whether all of these rows are among the missing."""
        return any(gap.start <= tally.start and tally.stop <= gap.stop for gap in self.missing())

    def damage(self) -> dict[Shard, DamagedFileError]:
        """The shards that are missing or fail their checksum."""
        found = {}
        for shard in self.shards:
            path = self.folder / shard.file
            if not path.is_file():
                found[shard] = DamagedFileError(path, "it is missing")
            elif _checksum(path) != shard.sha256:
                found[shard] = DamagedFileError(path, "its checksum does not match the manifest")
        return found

    def add(self, tally: Tally, tensors: Mapping[str, Tensor]) -> None:
        path = self.folder / f"pairs-{tally.start:010d}.safetensors"
        write_tensors(path, SHARD, tensors, {"origin": self.origin, "tally": _entry(tally)})
        self.enlist(path, tally)
        self.save()

    def enlist(self, path: Path, tally: Tally) -> None:
        self.shards.append(Shard(**asdict(tally), file=path.name, sha256=_checksum(path)))
        self.shards.sort(key=lambda shard: shard.start)

    def save(self) -> None:
        content = {**self.origin, "counts": self.counts(), "shards": [_entry(shard) for shard in self.shards]}
        COUPLING.write_json(self.folder / MANIFEST, content)


def read_shard_label(path: Path) -> tuple[Record, Tally]:
    """A verified shard's own record of its origin and rows, from which a lost manifest is rebuilt."""
    _, description = read_tensors(path, SHARD)
    return description["origin"], Tally(**description["tally"])


def _entry(tally: Tally) -> Record:
    return {key: value for key, value in asdict(tally).items() if value is not None}


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
