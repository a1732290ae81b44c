"""A run's plan on disk: `plan.json`, and `config.toml`, which shows its settings and may be edited."""

import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from dsrf import workers
from dsrf.compat.settings import RETIRED
from dsrf.data.tabular.arrow import is_frame, save_frame
from dsrf.errors import InputError
from dsrf.models.files import read_spec
from dsrf.pipeline.run_folder import Run
from dsrf.pipeline.tuning.tuner import tuned_pairs
from dsrf.planning.files import config_text, read_config_file
from dsrf.planning.layers import Changes, Layer, leaves
from dsrf.planning.plan import Plan
from dsrf.planning.planner import EDIT, plan_of_config
from dsrf.planning.recipe import BASE
from dsrf.settings import Record, parse, to_table
from dsrf.store.atomic import write_bytes
from dsrf.store.cache import cache_folder
from dsrf.store.conflicts import ConflictError
from dsrf.store.formats import Format, reading_entries
from dsrf.store.locks import sole_writer

PLAN = Format("plan", 1)
_FRAME = re.compile(r"frame-[0-9a-f]{12}\.parquet$")


def read_plan(run: Run) -> Plan | None:
    """The run's plan. A run of an earlier release has only `config.toml`, which is converted in memory."""
    if not run.config_path.exists():
        return None
    shown = _relocated(read_config_file(run.config_path)[0], run)
    if not run.plan_path.exists():
        plan = plan_of_config(shown, str(run.config_path))
        with suppress(InputError):  # The base model may be yet to come.
            spec = read_spec(run.model_path(BASE))[0]
            plan = plan_of_config(
                shown, str(run.config_path), spec.space.shape, spec.reflow_rounds if plan.imported else 0
            )
            return plan if plan.imported else replace(plan, data=spec.lineage[0].get("data"))
        return plan
    with reading_entries(run.plan_path):
        return _edited(parse(Plan, _relocated(PLAN.read_json(run.plan_path), run), str(run.plan_path)), shown, run)


def _edited(plan: Plan, shown: Record, run: Run) -> Plan:
    """`plan`, with what the user has changed in the settings that the run shows."""
    # A reading setting that is newer than the run has the value that it had before it existed.
    if newer := {key: value for key, value in to_table(plan.config.data).items() if key not in plan.settings["data"]}:
        plan = replace(plan, defaults=(Layer("the release that began the run", {"data": newer}), *plan.defaults))
    written, edits = list(leaves(plan.settings)), Layer(EDIT, {})
    if choice := tuned_pairs(run, plan):
        written += leaves(tomllib.loads(config_text(plan, plan.config_for(None, [choice]))))
    for key, value in leaves(shown):
        if (key, value) not in written and key[0] not in RETIRED:
            edits.changes[".".join(key)] = value
    return plan.replanned(request=(*plan.request, edits)) if edits.changes else plan


@contextmanager
def adopting(run: Run, plan: Plan) -> Iterator[None]:
    """Hold the run's lock, and make `plan` its own. The old one comes back if stored work turns out to disagree."""

    def store() -> None:
        if _FRAME.search(path := plan.config.data.path or "") and not (copy := run.frame_path(path)).exists():
            write_bytes(copy, Path(path).read_bytes())
        own = parse(Plan, _relocated(to_table(plan), run))
        # This one first: should the other not follow, its differences count as edits.
        write_bytes(run.config_path, config_text(own).encode())
        PLAN.write_json(run.plan_path, to_table(own))

    with sole_writer(run.folder):
        before = {path: path.read_bytes() if path.exists() else None for path in (run.config_path, run.plan_path)}
        workers.on_leader(store)
        try:
            yield
        except ConflictError:
            for path, content in before.items() if workers.is_leader() else ():
                path.unlink() if content is None else write_bytes(path, content)
            raise


def with_saved_frame(changes: Changes | None) -> Changes:
    """A DataFrame that is given as `data.path` becomes a file. A run that adopts it keeps a copy, to resume from."""
    if not changes or not is_frame(frame := changes.get("data.path")):
        return changes or {}
    return {**changes, "data.path": str(workers.on_leader(lambda: save_frame(frame, cache_folder() / "frames")))}


def _relocated(value: Any, run: Run) -> Any:
    """`value`, with each path of a saved DataFrame pointing at the run's copy, wherever the run now lies."""
    if isinstance(value, dict):
        return {key: _relocated(item, run) for key, item in value.items()}
    if isinstance(value, list):
        return [_relocated(item, run) for item in value]
    is_copied = isinstance(value, str) and _FRAME.search(value) and run.frame_path(value).exists()
    return str(run.frame_path(value).absolute()) if is_copied else value
