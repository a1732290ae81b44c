"""The presets, and the layers of defaults that one gives to a new run."""

import dataclasses
import math
import tomllib
from importlib.resources import files
from typing import Any, get_args

from dsrf.data import Dataset
from dsrf.errors import InputError
from dsrf.planning.config import Config, Recipe
from dsrf.planning.layers import Layer, Shape, fold, for_recipe
from dsrf.settings import Count, Fraction, Positive, Record, parse, settings, to_table
from dsrf.settings.parsing import nearest

_PRESETS = files("dsrf.planning") / "presets"
_MIN_BATCH = 16
_SOLVED = 8  # Times the values of a training batch, since solving keeps nothing for a backward pass.
_VALIDATION = 0.05
_RATES = ("lr", "optimizer", "muon_iterations", "muon_block", "adversarial", "statistics", "momentum")


@settings
class Rules:
    """What a preset does about the data and the machine, from its table `[rules]`."""

    student: dict[str, Any]
    student_rates: dict[str, Any]
    """A student starts afresh, so it has the network and the rates of the preset's own models, not of its teacher."""
    max_epochs: Count | None = None
    """The base model would overfit small data past this many epochs."""
    min_iters: Count = 1
    """It takes this many steps all the same."""
    min_share: Fraction = 1.0
    """Small data shortens the later stages as it does the first, down to this share."""
    max_batch_values: Count | None = None
    """Large rows come in smaller batches."""
    max_unvalidated_values: Count | None = None
    """Conditions with more values than this get early stopping."""
    rk45_delta: Positive | None = None
    """The `delta` of a correction under RK45."""
    small_batches: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The settings that a slow imported model falls back to, before a student takes over."""
    cameras: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The changes for a policy that is given a camera."""


def preset_names() -> list[str]:
    return sorted(entry.name.removesuffix(".toml") for entry in _PRESETS.iterdir() if entry.name.endswith(".toml"))


def read_preset(name: str) -> Record:
    if name not in preset_names():
        hint = nearest(str(name), preset_names())
        raise InputError(f"'{name}' is neither a preset nor a settings file. {hint} Data goes after --data.")
    return tomllib.loads((_PRESETS / f"{name}.toml").read_text(encoding="utf-8"))


def preset_defaults(
    name: str, recipe: str | None, imported: bool, shape: Shape, data: Dataset | None = None, fitted: bool = True
) -> tuple[tuple[Layer, ...], Rules]:
    """The defaults under every recipe, for a run that begins with `recipe`, by default the preset's own.

    Unless they are `fitted`, they leave out the rules for the data.
    """
    preset = read_preset(name)
    own = {
        stage: preset.get("refine" if stage == "refine" else "train", {}) for stage in ("reflow", "distill", "refine")
    }
    rates = {f"{stage}.{key}": table[key] for stage, table in own.items() for key in _RATES if key in table}
    rules = parse(Rules, {"student": preset["network"], "student_rates": rates, **preset.pop("rules", {})}, name)
    by_recipe, foreign = {one: preset.pop(one) for one in get_args(Recipe)}, preset.pop("imported", {})
    foreign = foreign if imported else {}
    foreign_by_recipe = {one: foreign.pop(one, {}) for one in by_recipe}
    shared: tuple[Layer, ...] = (
        Layer("dsrf's default", to_table(parse(Config, {"distill": {}, "refine": {}}))),
        Layer(f"preset {name}", {"preset": name, **preset}),
        Layer(f"preset {name}, imported model", foreign),
    )
    layers = shared
    for one in by_recipe:
        added = [
            Layer(f"preset {name}, recipe {one}", by_recipe[one], switches=False),
            Layer(f"preset {name}, recipe {one}, imported model", foreign_by_recipe[one], switches=False),
        ]
        if fitted:
            table = fold([*shared, *added, Layer("", {"distill": {}, "refine": {}})], shape)[0]
            added.append(Layer(f"preset {name}, for this data", _for_data(table, rules, shape, data), switches=False))
        layers += for_recipe(added, one, settles_base=one == (recipe or preset["recipe"]))
    return layers, rules


def _for_data(table: Record, rules: Rules, shape: Shape, data: Dataset | None) -> Record:
    """Smaller batches of large rows, and shorter stages on few rows. Large conditions get early stopping."""
    rows, conditions = len(data or ()), data.conditions.values() if data else ()
    changes = dict(rules.cameras) if any(one.kind == "frames" for one in conditions) else Record()
    table = fold([Layer("", table), Layer("", changes)])[0] if changes else table
    train = table["train"]
    most = max(_MIN_BATCH, rules.max_batch_values // math.prod(shape)) if rules.max_batch_values else math.inf
    for section in ("train", "pairs", "reflow", "distill", "refine"):
        changes |= {f"{section}.batch_size": most} if table[section]["batch_size"] > most else {}
    if rules.max_batch_values and (solved := max(1, _SOLVED * rules.max_batch_values // math.prod(shape))) < _MIN_BATCH:
        changes["pairs.batch_size"] = solved  # A batch of pairs is solved in one piece, and any size gives the same.
    iters = max(rules.min_iters, (rules.max_epochs or 0) * rows // changes.get("train.batch_size", train["batch_size"]))
    if rows and rules.max_epochs and iters < train["iters"]:
        changes["train.iters"], share = iters, max(iters / train["iters"], rules.min_share)
        for section, key in (("pairs", "count"), ("reflow", "iters"), ("distill", "iters")) if share < 1 else ():
            changes[f"{section}.{key}"] = max(1, round(share * table[section][key]))
    if (
        rules.max_unvalidated_values
        and sum(math.prod(one.row_shape) for one in conditions) > rules.max_unvalidated_values
    ):
        changes["train.validation"] = _VALIDATION
    return changes
