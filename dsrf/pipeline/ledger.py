"""`run.json` lists a run's models and couplings in order, each with its comparison arm or null.

The last of the main line is the "newest". Dropped work is not listed, and `outdated` names what `--overwrite` dropped.
"""

from collections.abc import Callable, Iterable
from pathlib import Path

import filelock

from dsrf import workers
from dsrf.settings import Record
from dsrf.store.formats import DamagedFileError, Format

LEDGER = Format("run", 1)
_REMEDY = "Delete it, and repeat the commands that made the run, such as `dsrf run`. They keep all finished work."


class Ledger:
    """A `kind` is "models" or "pairs". Work that is not listed may still lie in the folder, and open by its name."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "run.json"

    def arms(self, kind: str) -> dict[str, str | None]:
        """Each name's comparison arm, which is None in the main line."""
        return self._read()[kind]

    def main_line(self, kind: str) -> list[str]:
        return [name for name, arm in self.arms(kind).items() if arm is None]

    def add(self, kind: str, name: str, arm: str | None, last: bool = False) -> None:
        """A name that is listed already keeps its place, unless it is to be `last`."""

        def change(ledger: Record) -> None:
            ledger[kind].setdefault(name, ledger[kind].pop(name, arm) if last else arm)
            ledger["outdated"] = [entry for entry in ledger["outdated"] if entry != [kind, name]]

        self._update(change)

    def remove(self, entries: Iterable[tuple[str, str]], outdated: bool = False) -> None:
        def change(ledger: Record) -> None:
            for kind, name in entries:
                ledger[kind].pop(name, None)
                if outdated:
                    ledger["outdated"].append([kind, name])

        self._update(change)

    def is_outdated(self, kind: str, name: str) -> bool:
        """Whether --overwrite has replaced what this work was built on. It may then be replaced too."""
        return [kind, name] in self._read()["outdated"]

    def _read(self) -> Record:
        empty: Record = {"models": {}, "pairs": {}, "outdated": []}
        try:
            ledger = empty | (LEDGER.read_json(self.path) if self.path.exists() else {})
        except DamagedFileError as damage:
            raise DamagedFileError(self.path, damage.reason, _REMEDY) from None
        if wrong := [key for key, value in empty.items() if not isinstance(ledger[key], type(value))]:
            raise DamagedFileError(self.path, f"its entry {wrong[0]} is wrong", _REMEDY)
        return ledger

    def _update(self, change: Callable[[Record], None]) -> None:
        def write() -> None:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with filelock.FileLock(self.path.with_name(".ledger.lock")):  # Two arms may be at work in one run.
                change(ledger := self._read())
                LEDGER.write_json(self.path, ledger)

        workers.on_leader(write)
