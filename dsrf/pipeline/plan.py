"""A whole run before any of its work: its settings, its data and its stages, with every early check passed."""

from dataclasses import dataclass
from pathlib import Path

from dsrf.metrics.features import load_extractor
from dsrf.models.files import read_spec
from dsrf.models.model import Model, ModelSpec
from dsrf.pipeline import stages
from dsrf.pipeline.datasets import Split, base_spec, open_split, require_conditions
from dsrf.pipeline.evaluator import Evaluator
from dsrf.pipeline.run_folder import BASE, Run
from dsrf.pipeline.stages import Context
from dsrf.pipeline.stages.retraining import starting_model
from dsrf.planning import Changes, Config


@dataclass(frozen=True)
class Plan:
    run: Run
    config: Config
    evaluator: Evaluator
    given: Path | None
    """The base model's file, when it is not to be trained."""
    spec: ModelSpec

    def arms(self) -> list[Context]:
        """The main line, then each comparison arm, with their stages."""
        main = Context(self.run, self.config, self.evaluator, models=[self.given] if self.given else [])
        others = [
            Context(self.run, self.config.arm(name, self.spec.space.shape), self.evaluator, name)
            for name in self.config.compare
        ]
        for context in (main, *others):
            stages.planned(context)
        return [main, *others]

    def with_config(self, config: Config) -> "Plan":
        """The same run with other counts, or another network."""
        split = self.evaluator.split
        spec = base_spec(split.training, config) if split and not self.given else self.spec
        return Plan(self.run, config, Evaluator(self.run, config, split), self.given, spec)

    def stand_in(self) -> Model:
        """The base model, or an untrained one like it."""
        return self.run.load(self.given) if self.given else Model(self.spec).to(self.run.device).eval()


def plan(run: Run, preset: str | Path | None, settings: Changes | None, model: str | Path | None) -> Plan:
    stored = run.stored_config()
    brought_in = stored is not None and stored.network is None
    given = run.find_model(model or BASE) if model or (brought_in and preset is None) else None
    # A base model that was trained here leaves the run's settings as they are.
    is_foreign = given is not None and (brought_in or given != run.model_path(BASE))
    space = read_spec(given)[0].space if given and is_foreign else None
    config, data = run.resolve(preset, settings or {}, space=space)
    if given or data is None or config.network is None:
        given = given or run.find_model(BASE)
        spec = read_spec(given)[0]
        split = open_split(config, spec.space, data)
        require_conditions(split.training if split else None, spec)
    else:
        split = Split.of(data, config)
        spec = base_spec(split.training, config)
    planned = Plan(run, config, Evaluator(run, config, split), given, spec)
    _check(planned)
    return planned


def _check(planned: Plan) -> None:
    """Meet now the refusals that would otherwise come after the base model's training."""
    model, scoring = planned.stand_in(), planned.config.eval
    starting_model(model, planned.config)
    for context in planned.arms():
        for stage in context.stages:
            stage.check(model)
    if planned.evaluator.split:
        _ = planned.evaluator.scorer
    else:
        load_extractor(scoring.features, scoring.weights, scoring.size)
