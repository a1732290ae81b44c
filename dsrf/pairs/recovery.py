"""Taking stock of a coupling's folder before more pairs are made: keep what is sound, and name what is not."""

from pathlib import Path

from dsrf.progress import warn
from dsrf.settings import Table, differences
from dsrf.store.conflicts import refuse_changes
from dsrf.store.couplings import MANIFEST, SHARD_FILES, Coupling, read_shard_label
from dsrf.store.formats import DamagedFileError


def recover(folder: Path, origin: Table, count: int, overwrite: bool) -> Coupling:
    """The coupling in `folder`, holding only verified shards of `origin`, and set to grow to `count` rows."""

    def fits(stored_origin: Table, stored_rows: int) -> bool:
        changes = list(differences(stored_origin, origin))
        if stored_rows > count:
            changes.append(f"count: {stored_rows} there, {count} now (it can only grow)")
        if not overwrite:
            refuse_changes(folder, changes, "another folder (--out)")
        return not changes

    coupling = Coupling(folder, origin, count)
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
            in_a_gap = any(gap.start <= tally.start and tally.stop <= gap.stop for gap in coupling.missing())
            if fits(shard_origin, tally.stop) and in_a_gap:
                coupling.enlist(path, tally)
                continue
        path.unlink()
    if coupling != stored:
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
