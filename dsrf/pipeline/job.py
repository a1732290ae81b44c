"""What one command works with: a run, a plan and the data. Nothing here writes to the run's folder."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import torch

from dsrf.data import Dataset, open_data
from dsrf.data.condition_files import open_conditions
from dsrf.data.given import Source, split_given
from dsrf.errors import InputError
from dsrf.importing.autoencoder import is_code
from dsrf.kinds import KINDS
from dsrf.models.factories import is_trusted
from dsrf.models.model import Model
from dsrf.models.sources import Data
from dsrf.models.spec import ModelSpec
from dsrf.pipeline.datasets import Split, base_spec, conform, open_source, require_inputs, with_raw_inputs
from dsrf.pipeline.evaluator import Evaluator
from dsrf.pipeline.latents import fit_latents
from dsrf.pipeline.run_folder import Run
from dsrf.pipeline.stored_plan import read_plan, with_saved_frame
from dsrf.pipeline.tuning.tuner import tuned_pairs
from dsrf.planning.config import Config, sections
from dsrf.planning.layers import Changes, Layer, keys_of
from dsrf.planning.plan import Plan
from dsrf.planning.planner import make_plan, user_layer
from dsrf.progress import note, reporting_to, warn
from dsrf.schema.feeds import Feed
from dsrf.schema.inputs import SOURCE
from dsrf.settings import Record

Exporter = Callable[..., object]
"""Called as `export(model, path, overwrite=True)`; `dsrf_export.export_onnx` is one."""

SCORED_PER_VALIDATED, _MIN_VALIDATED = 4, 200


@dataclass(frozen=True)
class Job:
    run: Run
    plan: Plan
    spec: ModelSpec | None
    """The spec of the model that the command starts from, unless it is to train one."""
    commands: tuple[Record, ...] = ()
    """The changes of a command that works within the plan, and leaves it as it is."""
    imported: Model | None = None
    """A base model that was trained elsewhere."""
    opened: Split | None = None
    exporter: Exporter | None = None

    @classmethod
    def planned(
        cls,
        run: Run,
        source: str | Path | None,
        changes: Changes | None,
        imported: Model | None = None,
        kept: Collection[str] = (),
        afresh: bool = False,
    ) -> "Job":
        """For a command that starts a run, or goes on with it.

        One that names a preset or data states its request anew, but for the sections that are `kept`. Any other adds to
        the run's request.
        """
        earlier = None if afresh else read_plan(run)
        changes, spec = with_saved_frame(changes), imported.spec if imported else None
        _trust(run, changes)
        if source and Path(source).absolute() == run.config_path.absolute():
            source = None
        if source is None and "data.path" not in changes:
            kept = sections()
        elif earlier and not _goes_on(run, earlier, changes.get("data.path"), imported is not None):
            earlier = None
        if earlier and earlier.shape and not (source or changes) and bool(earlier.imported) == bool(imported):
            plan, data = earlier, None
        else:
            plan, data = make_plan(source, changes, run.device.type, spec, earlier, kept)
        _announce(plan.translated)
        if imported and (idle := [key for key in changes if key.startswith("train.")]):
            warn(f"{idle[0]} has no effect, as this run's base model was trained elsewhere.")
        split = cls(run, plan, spec)._split_of(data)
        if earlier and not run.overwrite and _has_other_rows(earlier, plan.config, split):
            raise InputError(f"{_changed(plan.config)} use another --run folder, or pass --overwrite to start again.")
        plan = replace(plan, data=split.training.fingerprint if split else None)
        return cls(run, plan, spec, imported=imported, opened=split)

    @classmethod
    def within(cls, run: Run, spec: ModelSpec, *commands: Changes | None) -> "Job":
        """The job of a command that starts from a model of `spec`. A folder with no plan gets one that suits it."""
        plan = read_plan(run) or make_plan(None, {}, run.device.type, spec)[0]
        changes = tuple(user_layer("", with_saved_frame(command)).changes for command in commands)
        plan = replace(plan, shape=spec.space.shape)
        for command in filter(None, changes):
            _trust(run, command)
            _announce(plan.translations(keys_of([Layer("", command)]), plan.layers, within_run=True))
        return cls(run, plan, spec, changes)

    def changed(self, changes: Record) -> "Job":
        """This job under further changes, which must leave the data alone: it is not opened again."""
        return replace(self, commands=(*self.commands, changes), opened=self.split)

    def for_scores(self) -> "Job":
        """This job, with a reference that its command names counting whole, unless it is the run's own data."""
        own = self.plan.config
        is_own_file = self.config().data.path == own.data.path
        if self.command_names("holdout"):
            if is_own_file and own.data.path and self.config().holdout > own.holdout:
                raise InputError(
                    f"This run held out {own.holdout:g} of its data, so holdout={self.config().holdout:g} would score "
                    "it on rows that it trained on. Leave holdout out, or give --data other rows."
                )
            return self
        if is_own_file:
            return self
        whole = replace(self, commands=(*self.commands, {"holdout": 0}), opened=None)
        assert whole.split is not None
        with reporting_to(None):
            split = Split.of(whole.split.training, own.holdout, keep_classes=own.data.revised)
        return replace(self, opened=split) if split.training.fingerprint == self.plan.data else whole

    def config(self, arm: str | None = None) -> Config:
        """An arm's settings. The main line's have tuning's choice, once it is made."""
        tuned = {} if arm in self.plan.config.compare else tuned_pairs(self.run, self.plan)
        return self.plan.config_for(arm, [changes for changes in (tuned, *self.commands) if changes])

    def names(self, key: str, arm: str | None = None) -> bool:
        """Whether the user set `key`: in the request, in this command, or for the arm."""
        changes = [*self.commands, self.plan.config.compare.get(arm or "", {})]
        return key in self.plan.named | keys_of(Layer("", one) for one in changes)

    def command_names(self, key: str) -> bool:
        """Whether this command sets `key`, whatever the run's request says."""
        return key in keys_of(Layer("", command) for command in self.commands)

    @cached_property
    def split(self) -> Split | None:
        if self.opened or not (split := self._split_of(None)):
            return self.opened
        if not self.command_names("data.path") and _has_other_rows(self.plan, self.config(), split):
            raise InputError(f"{_changed(self.config())} or use it as it is now with --set data.path=PATH.")
        return split

    @property
    def data(self) -> Dataset | None:
        """The training rows."""
        return self.split.training if self.split else None

    @cached_property
    def given(self) -> Split | None:
        """The rows that samples are made for: the source's, the data's, or an imported model's bare conditions."""
        if (config := self.config()).source:
            return Split.of(open_source(config.data, config.source, self.data), config.holdout)
        if self.split or not (self.spec and self.spec.is_imported and self.spec.conditions):
            return self.split
        if config.data.has_windows or not config.data.given:
            return None
        return Split.of(self._conditions(self.spec), config.holdout)

    @property
    def conditions(self) -> Dataset | None:
        """The training rows of `given`."""
        return self.given.training if self.given else None

    @property
    def min_scored(self) -> int:
        """The fewest samples that sizing leaves to a score. A gap from the same noise settles on few."""
        return 48 if self.evaluator.is_matched else 200

    @property
    def evaluator(self) -> Evaluator:
        """It makes the scores that are reported, and leaves out the rows on which the run chooses its model."""
        return self._evaluators[0]

    @property
    def validator(self) -> Evaluator:
        return self._evaluators[1]

    @cached_property
    def _evaluators(self) -> tuple[Evaluator, Evaluator]:
        config, chooses = self.config(), any(step.stage == "choice" for step in self.plan.steps)
        share = self.plan.config.choice.validation * chooses
        (split, validation), (given, conditions) = (
            one.with_validation(share) if one else (None, None) for one in (self.split, self.given)
        )
        count = min(config.eval.count, max(_MIN_VALIDATED, config.eval.count // SCORED_PER_VALIDATED))
        rows = min(config.eval.reference_count, 2 * count)
        fewer = replace(config, eval=replace(config.eval, count=count, reference_count=rows))
        return (
            Evaluator(self.run, config, split, given, self.spec),
            Evaluator(self.run, fewer, validation, conditions, self.spec, "validation"),
        )

    def feed(self, spec: ModelSpec) -> Feed | None:
        """The inputs that scores give to a model. Only one with conditions needs the data for them."""
        return self.evaluator.feed(spec) if spec.needs_rows else None

    def warn_of_changed_data(self) -> None:
        """For a command that can do without the data, which may even be gone."""
        split = self.opened
        with suppress(InputError), reporting_to(None):
            split = split or self._split_of(None)
        if _has_other_rows(self.plan, self.config(), split):
            warn(f"{_changed(self.config())} or start a new run to learn the new rows.")

    @cached_property
    def base_spec(self) -> ModelSpec:
        if self.imported:
            require_inputs(self.conditions, self.imported.spec)
            return self.imported.spec
        config, latents, source = self.plan.config, None, None
        if self.data and config.autoencoder.path:
            _require_trusted(self.run, config.autoencoder.path)
            latents = fit_latents(self.data, config.autoencoder, self.run.device)
        if config.source and self.conditions:
            rows = self.conditions.conditions[SOURCE]
            source = Data(KINDS[rows.kind].fit(rows))
        return base_spec(self.data, config, latents, source)

    def stand_in(self) -> Model:
        """The base model, or an untrained one like it."""
        with torch.random.fork_rng(devices=[]):  # Its weights should not cost the caller draws.
            return self.imported or Model(self.base_spec).to(self.run.device).eval()

    def _split_of(self, data: Dataset | None) -> Split | None:
        config = self.config()
        if config.data.path is None:
            return None
        if self.spec and self.spec.raw_inputs and config.data.given:
            data = data or open_data(replace(config.data, given=None))
            return Split.of(with_raw_inputs(data, self._conditions(self.spec), self.spec), config.holdout)
        data = data or open_data(config.data)
        data = conform(data, self.spec.space) if self.spec else data
        return Split.of(data, config.holdout, keep_classes=config.data.revised)

    def _conditions(self, spec: ModelSpec) -> Dataset:
        given = self.config().data.given or ""
        if not all(isinstance(item, Source) for item in split_given(given, words_are_paths=True)):
            raise InputError(
                f"The conditions {given} are gone. Restore them, or name their new place with --set data.given=PATH."
            )
        return open_conditions(given, spec.schemas)


def _goes_on(run: Run, earlier: Plan, path: str | None, is_imported: bool) -> bool:
    """Whether a command that states its request anew is about the work that the run holds."""
    has_work = any((run.folder / part).exists() for part in ("models", "training"))
    is_other_data = path and earlier.config.data.path not in (path, str(Path(path).absolute()))
    return has_work and not (run.overwrite and is_other_data) and bool(earlier.imported) == is_imported


def _trust(run: Run, changes: Changes) -> None:
    assignments = Layer("", dict(changes)).only(["eval", "autoencoder"]).assignments()
    run.named_code |= {str(value) for key, value in assignments if key in (("eval", "task"), ("autoencoder", "path"))}


def _require_trusted(run: Run, autoencoder: str) -> None:
    if is_code(autoencoder) and not is_trusted(run.trust_code or autoencoder in run.named_code):
        raise InputError(
            f"This run's settings name the autoencoder {autoencoder}, which can run any code. If you trust it, pass "
            "--trust-code (from Python, trust_code=True) or set DSRF_TRUST_CODE=1."
        )


def _announce(translations: list[Layer]) -> None:
    for layer in translations:
        note(f"{layer.origin[0].upper()}{layer.origin[1:]}.")


def _has_other_rows(plan: Plan, config: Config, split: Split | None) -> bool:
    """Whether the same settings now read other rows than they did when the plan was made."""
    same_reading = (config.data, config.holdout) == (plan.config.data, plan.config.holdout)
    return bool(same_reading and split and plan.data and plan.data != split.training.fingerprint)


def _changed(config: Config) -> str:
    return f"The data {config.data.path} has changed since this run began. Restore it,"
