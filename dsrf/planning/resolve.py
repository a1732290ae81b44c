"""From a preset, a file and single changes to the one `Config` that a command works with.

Later layers win: the preset and its recipe, or else the settings that a run has already; the user's file; then flags
and --set.
"""

import dataclasses
from functools import reduce
from pathlib import Path

import torch

from dsrf.data import BUILT_IN, Dataset, DataSettings, open_data
from dsrf.data.given import given_file
from dsrf.errors import InputError
from dsrf.models.spaces import Array, Images, Space
from dsrf.pipeline.datasets import KINDS
from dsrf.planning.defaults import defaults, preset_of, with_network_for, with_student_rates
from dsrf.planning.files import complete_config, read_config_file, read_preset
from dsrf.planning.inheriting import named_keys, recipe_keys, with_keys
from dsrf.planning.overlay import Changes, Shape, nest, overlay
from dsrf.planning.schema import Config
from dsrf.progress import note
from dsrf.settings import Record, differences, parse, to_table

_TUNED = {"pairs.solver", "pairs.correction"}


def resolve(
    source: str | Path | None,
    changes: Changes,
    device: torch.device,
    default_recipe: str | None = None,
    space: Space | None = None,
    stored: Config | None = None,
) -> tuple[Config, Dataset | None]:
    """The settings that a preset's name or a file gives, and their data.

    `space` is a brought-in model's. `stored` holds the settings of the work that the command goes on with.
    """
    if "preset" in changes:
        raise InputError(f"A preset is named after the command, as in `dsrf run {changes['preset']}`, not with --set.")
    written, complete = _read_source(source)
    recipe = changes.get("recipe", written.get("recipe"))
    layers = [{} if complete else written, *(nest(key, value) for key, value in changes.items())]
    named = named_keys(layers)
    earlier = complete_config(written, str(source)) if complete else _continued(stored, written.get("preset"))
    still_named = set(earlier.named) if earlier and complete else set()
    released = set(earlier.named) - named - still_named - {"preset"} if earlier else set()

    asked = _overlay_all({}, [_only_data(layer) for layer in layers], ())
    name, data = earlier.preset if earlier else written.get("preset"), None
    if name is None:
        name, data = _preset_for(asked, device, space)
    preset = preset_of(name, brought_in=space is not None)
    data_table = overlay({}, _only_data(preset), ())
    if earlier:
        data_table = _only_data(with_keys(to_table(earlier), data_table, released))
    data_settings = _data_settings(overlay(data_table, asked, ()), space)
    if data_settings.path is None and space is None and not complete:
        raise InputError(f"The preset {name} has no data of its own. Give --data PATH.")
    if data is None and data_settings.path is not None:
        data = open_data(data_settings)
    shape = space.shape if space else KINDS[data.kind].state_shape(data) if data else ()

    recipe = recipe or default_recipe or preset.get("recipe", "paper")
    table = defaults(preset, recipe, shape, data, named | still_named)
    if not earlier:
        table = with_network_for(table, preset, layers)
    else:
        released |= recipe_keys(preset.get("best", {})) if recipe != earlier.recipe else set()
        table = with_keys(with_keys(to_table(earlier), table, released), to_table(earlier), still_named)
    table = _overlay_all({**table, "preset": name, "recipe": recipe}, layers, shape)
    table |= {"data": to_table(data_settings), "named": sorted(named | still_named)}
    if space:
        table |= {"network": None, "holdout": _holdout_for_refinement(table, preset, earlier)}
    config = _without_needless_tuning(_validated(table, shape), earlier)
    if config.student and not (earlier and earlier.student and recipe == earlier.recipe):
        config = with_student_rates(config)
    if earlier and recipe != earlier.recipe:
        _tell_recipe_change(earlier, config)
    return config, data


def _continued(stored: Config | None, preset: str | None) -> Config | None:
    """`stored`, unless the command asks for another preset than that."""
    same = stored and (stored.preset == preset if preset else "preset" not in stored.named)
    return stored if same else None


def _holdout_for_refinement(table: Record, preset: Record, earlier: Config | None) -> float:
    """Of a brought-in model's stages only refinement learns the rows, so without it they all serve the scores."""
    if table.get("refine") is None:
        return 0.0
    is_settled = "holdout" in table["named"] or (earlier is not None and earlier.refine is not None)
    return (table if is_settled else preset).get("holdout", 0.0)


def _without_needless_tuning(config: Config, earlier: Config | None) -> Config:
    """A user who names a solver or a correction has chosen, unless they also ask for tuning."""
    chosen = _TUNED.intersection(config.named)
    if not chosen or not config.tune.enabled:
        return config
    if earlier and earlier.tune.enabled and not earlier.named and earlier.pairs == config.pairs:
        # Version 0.1.0 tuned all the same, and the run's pairs come of that.
        return dataclasses.replace(config, named=())
    if "tune.enabled" in config.named and chosen != _TUNED:
        return config
    return dataclasses.replace(config, tune=dataclasses.replace(config.tune, enabled=False))


def _tell_recipe_change(earlier: Config, config: Config) -> None:
    before = dataclasses.replace(earlier, recipe=config.recipe, named=config.named)
    changes = differences(to_table(before), to_table(config))
    keys = ", ".join(key for change in changes if (key := change.partition(":")[0]) not in config.named)
    note(f"The recipe changes to {config.recipe}, and with it: {keys or 'nothing'}. The other settings stay.")


def with_stage(config: Config, section: str, space: Space) -> Config:
    """`config` with the stage `section` switched on, as the recipe `best` of its preset has it."""
    if getattr(config, section):
        return config
    table = preset_of(config.preset, brought_in=config.network is None).get("best", {}).get(section)
    return adjust(config, {section: table if isinstance(table, dict) else {}}, space.shape)


def adjust(config: Config, changes: Changes, shape: Shape) -> Config:
    """`config` with `changes`, for a command that works within a run."""
    if fixed := [key for key in changes if key.split(".")[0] in ("preset", "recipe", "network", "train")]:
        raise InputError(f"{fixed[0]} is settled when the base model is made. Give it to `dsrf train` or `dsrf run`.")
    table = _overlay_all(to_table(config), [nest(key, value) for key, value in changes.items()], shape)
    return parse(Config, table)


def _read_source(source: str | Path | None) -> tuple[Record, bool]:
    if source is None:
        return {}, False
    if isinstance(source, Path) or source.lower().endswith(".toml"):
        return read_config_file(Path(source))
    return {"preset": source}, False


def _only_data(layer: Record) -> Record:
    return {"data": layer["data"]} if "data" in layer else {}


def _preset_for(asked: Record, device: torch.device, space: Space | None) -> tuple[str, Dataset | None]:
    """With no preset named, the data's kind and the device choose. Also returns the data, if that had to be opened."""
    if space:
        return KINDS[space.name].preset(device.type), None
    for_images = KINDS["images"].preset(device.type)
    # Opened as the preset for images would open it. The other presets have no settings that bear on reading.
    settings = _data_settings(overlay(_only_data(read_preset(for_images)), asked, ()), None)
    if settings.path is None:
        return "demo", None
    data = open_data(settings)
    return settings.path if data.toy else KINDS[data.kind].preset(device.type), data


def _data_settings(table: Record, space: Space | None) -> DataSettings:
    data = dict(table.get("data", {}))
    if isinstance(path := data.get("path"), str | Path) and path not in BUILT_IN:
        data["path"] = str(Path(path).expanduser().absolute())
    if isinstance(space, Images):  # The model's size decides, whatever the preset would cap it at.
        data |= {"size": space.height if space.height == space.width else None, "max_size": None}
    if isinstance(space, Array):
        data["kind"] = "array"
    settings = parse(Config, {"data": data}).data
    return dataclasses.replace(settings, given=given_file(settings) or settings.given)


def _overlay_all(table: Record, layers: list[Record], shape: Shape) -> Record:
    """The user's layers over `table`. Where they pick RK45 and no `delta`, the preset's `delta` for RK45 holds."""
    merged = reduce(lambda below, layer: overlay(below, layer, shape), layers, table)
    corrections = [layer.get("pairs", {}).get("correction") for layer in layers]
    chose_delta = any(isinstance(correction, dict) and "delta" in correction for correction in corrections)
    if _named(table, "solver") != "rk45" == _named(merged, "solver") and not chose_delta:
        delta = read_preset(merged["preset"]).get("rules", {}).get("rk45_delta")
        if delta and _named(merged, "correction") in ("search", "jitter"):
            return overlay(merged, nest("pairs.correction.delta", delta), shape)
    return merged


def _named(table: Record, choice: str) -> str | None:
    chosen = table.get("pairs", {}).get(choice)
    return chosen.get("name") if isinstance(chosen, dict) else None


def _validated(table: Record, shape: Shape) -> Config:
    config = parse(Config, table)
    for name in config.compare:
        config.arm(name, shape)
    return config
