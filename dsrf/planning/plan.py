"""A plan: a request, the defaults that it was made over, and the settings and the steps that follow from them."""

import dataclasses
from collections.abc import Iterable
from functools import cached_property
from typing import Any

from dsrf.compat.settings import implied_settings
from dsrf.errors import InputError
from dsrf.planning.config import FINISHING, Config, config_class
from dsrf.planning.defaults import Rules
from dsrf.planning.layers import Changes, Layer, Shape, fold, for_recipe, keys_of, leaves
from dsrf.planning.recipe import Step, recipe
from dsrf.settings import Record, from_record, parse, settings, to_table


@settings
class Plan:
    """`settings` and `steps` follow from the other fields, by `replanned`. A run stores all, and resumes from those."""

    request: tuple[Layer, ...]
    """What the user wrote. A setting is named if it is in here."""
    defaults: tuple[Layer, ...]
    rules: Rules
    """These two are the preset's, as it was when the run began."""
    shape: Shape
    imported: tuple[Layer, ...] = ()
    """What a base model that was trained elsewhere dictates."""
    rounds_done: int = 0
    """The rounds of reflow that such a model has had."""
    sized: tuple[Layer, ...] = ()
    sized_for: float | None = None
    """What sizing chose, and for how many minutes."""
    data: str | None = None
    """The fingerprint of the training rows."""
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    steps: tuple[Step, ...] = ()

    def replanned(self, **changes: Any) -> "Plan":
        plan = dataclasses.replace(self, **changes)
        config = parse(config_class(), fold(plan.layers, plan.shape)[0])
        return dataclasses.replace(plan, settings=to_table(config)).with_steps()

    def with_steps(self) -> "Plan":
        arms = {name: self.config_for(name) for name in self.config.compare}
        tunes = self.config.tune.enabled and bool(self.tunable)
        return dataclasses.replace(self, steps=recipe(self.config, arms, tunes, self.rounds_done))

    def with_sizes(self, origin: str, changes: Changes) -> "Plan":
        layers = for_recipe([Layer(origin, dict(changes), switches=False)], self.config.recipe)
        return self.replanned(sized=self.sized + layers)

    @cached_property
    def config(self) -> Config:
        return from_record(config_class(), self.settings, "the run's plan")

    @cached_property
    def named(self) -> set[str]:
        return keys_of(self.request)

    @cached_property
    def tunable(self) -> list[str]:
        """Which of the solver and the correction the request leaves to tuning."""
        default = parse(config_class(), fold(self._current(self.defaults), self.shape)[0])
        return [
            key
            for key in ("solver", "correction")
            if f"pairs.{key}" not in self.named
            # Where tuning is the default, naming a default changes that no more than it does anything else.
            or (default.tune.enabled and getattr(default.pairs, key) == getattr(self.config.pairs, key))
        ]

    @cached_property
    def translated(self) -> list[Layer]:
        """What the request also asks for, as it did of earlier releases."""
        return self.translations(self.named, self._current(self.defaults))

    @cached_property
    def layers(self) -> list[Layer]:
        """All that decides the settings, from the weakest to the strongest."""
        defaults = self._current(self.defaults)
        has_source = fold(layer.only(["source"]) for layer in self.request)[0].get("source")
        carries = [Layer("the source", {"train.coupling": "ot"})] if has_source else []
        layers = [*defaults, *carries, *self.translated, *self.request]
        layers += map(self._unless_named, _for_nfe(fold(layers, self.shape)[0]))
        layers += map(self._unless_named, self._current(self.sized))
        layers += self._rk45_rule(defaults, layers, self.named)
        table = fold(layers, self.shape)[0]
        if table["student"] and not fold(defaults)[0]["student"]:
            layers.append(self._unless_named(Layer("the student", self.rules.student_rates, switches=False)))
        # Nothing learns the rows, so they all serve the scores. A policy or bare conditions keep their holdout.
        if self.imported and not table["refine"] and not {"data.horizon", "refine"} & keys_of(self.imported):
            layers.append(Layer("the imported model", {"holdout": 0}))
        return [*layers, *self.imported]

    def origins(self) -> dict[str, str]:
        """Where each setting came from, by its dotted key."""
        origins = fold(self.layers, self.shape)[1]
        return {".".join(key): origins.get(key, "dsrf's default") for key, _ in leaves(self.settings)}

    def config_for(self, arm: str | None = None, commands: Iterable[Changes] = ()) -> Config:
        """The settings of an arm, under the changes of a command that works within the run."""
        layers = [*self.layers, Layer("the plan", self.settings)]
        if arm in self.config.compare:
            layers.append(Layer(arm, _arm_changes(self.config, arm)))
        for changes in commands:
            named = keys_of([command := Layer("the command", dict(changes))])
            if fixed := named & {"preset", "recipe", "network", "train", "autoencoder", "source"}:
                raise InputError(f"{min(fixed)} is settled with the base model. Give it to `dsrf train` or `dsrf run`.")
            if "nfe" in named:
                raise InputError("nfe plans a whole run. Give it to `dsrf run`, or set distill.steps or eval.nfe here.")
            changed = [*layers, *self.translations(named, layers, within_run=True), command]
            layers = changed + self._rk45_rule(layers, changed, named)
        return parse(config_class(), fold(layers, self.shape)[0], f"the arm compare.{arm}" if arm else "the settings")

    def _current(self, layers: Iterable[Layer]) -> list[Layer]:
        chosen = [layer.changes["recipe"] for layer in (*self.defaults, *self.request) if "recipe" in layer.changes]
        return [layer for layer in layers if layer.recipe in (None, chosen[-1])]

    def _unless_named(self, layer: Layer) -> Layer:
        """A network or a solver counts as one setting."""
        units = {key: ".".join(key.split(".")[: 1 if key.startswith("network") else 2]) for key in layer.changes}
        changes = {key: value for key, value in layer.changes.items() if units[key] not in self.named}
        return dataclasses.replace(layer, changes=changes)

    def translations(self, named: set[str], below: list[Layer], within_run: bool = False) -> list[Layer]:
        found = implied_settings(named, fold(below, self.shape)[0], within_run)
        return [Layer(reason, changes, switches=False) for reason, changes in found]

    def _rk45_rule(self, before: list[Layer], after: list[Layer], named: set[str]) -> list[Layer]:
        if not self.rules.rk45_delta or "pairs.correction.delta" in named:
            return []
        old, new = (fold(layers, self.shape)[0]["pairs"] for layers in (before, after))
        if old["solver"].get("name") != "rk45" == (new["solver"] or {}).get("name") and _has_delta(new["correction"]):
            return [Layer("the preset's rule for RK45", {"pairs.correction.delta": self.rules.rk45_delta})]
        return []


def _for_nfe(table: Record) -> list[Layer]:
    """What `nfe` sets. Only a plain solve from noise can be cut into segments."""
    if table.get("nfe") is None:
        return []
    steps, pairs = parse(Config, {"nfe": table["nfe"]}).nfe, table["pairs"]
    scored = parse(Config, {"eval": table["eval"]}).eval.nfe
    is_plain = not (pairs["correction"] or pairs["real"] or table["tune"]["enabled"])
    changes = {"distill.steps": steps, "eval.nfe": sorted({*scored, steps or 1})}
    return [Layer("nfe", changes | ({"pairs.segments": steps} if is_plain else {}))]


def _has_delta(correction: Any) -> bool:
    return isinstance(correction, dict) and correction["name"] in ("search", "jitter")


def _arm_changes(config: Config, name: str) -> Record:
    if name in ("base", "reflow", config.recipe):
        raise InputError(f"compare.{name} has a name that the main arm uses. Call it something else.")
    if others := [key for key in config.compare[name] if key not in ("pairs", "reflow", *FINISHING)]:
        raise InputError(
            f"compare.{name} changes {others[0]}, but an arm may change only pairs, reflow, distill and refine."
        )
    return config.compare[name]
