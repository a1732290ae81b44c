"""Taking stock of a coupling's folder before more pairs are made: keep what is sound, and name what is not."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from dsrf.compat.couplings import granted
from dsrf.errors import DsrfError
from dsrf.progress import note, warn
from dsrf.settings import Record, differences
from dsrf.store.atomic import replacing
from dsrf.store.conflicts import refuse_changes
from dsrf.store.couplings import MANIFEST, SHARD_FILES, Coupling, read_shard_label
from dsrf.store.formats import DamagedFileError


def recover(folder: Path, origin: Record, count: int, overwrite: bool) -> Coupling:
    """The coupling in `folder`, holding only verified shards of `origin`, and set to grow to `count` rows."""
    coupling = Coupling(folder, origin, count)

    def fits(stored_origin: Record, stored_rows: int) -> bool:
        wanted = coupling.origin if coupling.shards else granted(origin, stored_origin)
        changes = _changes(stored_origin, stored_rows, wanted, count)
        if not overwrite:
            refuse_changes(folder, changes, "another folder (--out)")
        if not changes:
            coupling.origin = wanted
        return not changes

    stored = _stored(folder)
    if stored and stored.shards and fits(stored.origin, stored.shards[-1].stop):
        damage = stored.damage()
        for error in damage.values():
            warn(f"{error.finding} Its pairs will be made again.")
            error.path.unlink(missing_ok=True)
        coupling.shards = [shard for shard in stored.shards if shard not in damage]

    # A kill between a shard and the manifest, or a lost manifest, leaves shards that only describe themselves.
    listed = {shard.file for shard in coupling.shards}
    for path in sorted(path for path in folder.glob(SHARD_FILES) if path.name not in listed):
        try:
            shard_origin, tally = read_shard_label(path)
        except DamagedFileError as error:
            warn(f"{error.finding} Its pairs will be made again.")
        else:
            if fits(shard_origin, tally.stop) and coupling.lacks(tally):
                coupling.enlist(path, tally)
                continue
        path.unlink()
    if coupling != stored:
        coupling.save()
    return coupling


def origin_changes(stored: Coupling, origin: Record, count: int) -> list[str]:
    """What keeps `stored` from growing into `count` pairs of `origin`."""
    if not stored.shards:
        return []
    return _changes(stored.origin, stored.shards[-1].stop, granted(origin, stored.origin), count)


def _changes(stored_origin: Record, stored_rows: int, origin: Record, count: int) -> list[str]:
    shrinks = [f"count: {stored_rows} there, {count} now (it can only grow)"] * (stored_rows > count)
    return [*differences(stored_origin, origin), *shrinks]


def borrow(coupling: Coupling, others: Sequence[Path]) -> Coupling:
    """`coupling`, with copies of the sound shards that it lacks from those of `others` that have the same origin."""
    for folder in others:
        try:
            other = Coupling.open(folder)
        except DsrfError:  # Its trouble is for its own arm to report.
            continue
        wanted = [shard for shard in other.shards if coupling.lacks(shard)]
        if not wanted or any(differences(other.origin, coupling.origin)):
            continue
        note(f"{folder} holds the same pairs, so {coupling.folder.name} copies them.")
        damage = other.damage()
        for shard in (shard for shard in wanted if shard not in damage):
            with replacing(coupling.folder / shard.file) as temporary:
                shutil.copyfile(folder / shard.file, temporary)
            coupling.enlist(coupling.folder / shard.file, read_shard_label(coupling.folder / shard.file)[1])
        coupling.save()
    return coupling


def _stored(folder: Path) -> Coupling | None:
    if not (folder / MANIFEST).exists():
        return None
    try:
        return Coupling.open(folder)
    except DamagedFileError as error:
        warn(f"{error.finding} It will be rebuilt from the shards.")
        return None
