"""From a preset, a file and single changes to the one `Config` that a command works with.

Later layers win: the preset, its recipe, the user's file, then flags and --set.
"""

from collections.abc import Mapping
from functools import reduce
from pathlib import Path
from typing import Any

import torch

from dsrf.data import BUILT_IN, Dataset, DataSettings, open_data
from dsrf.errors import InputError
from dsrf.pipeline.config import Config, Shape, lay, nest
from dsrf.pipeline.config_files import read_config_file, read_preset
from dsrf.progress import note
from dsrf.settings import Table, parse, to_table

Changes = Mapping[str, Any]
"""Settings by their dotted keys, such as `{"train.iters": 1000}`."""


def resolve(
    source: str | Path | None,
    changes: Changes,
    device: torch.device,
    default_recipe: str | None = None,
    model_shape: Shape | None = None,
) -> tuple[Config, Dataset | None]:
    """The settings that a preset's name or a file gives, and their data. `model_shape` is a brought-in model's."""
    if "preset" in changes:
        raise InputError(f"A preset is named after the command, as in `dsrf run {changes['preset']}`, not with --set.")
    layers = [nest(key, value) for key, value in changes.items()]
    written, whole = _read_source(source)
    recipe = changes.get("recipe", written.get("recipe"))
    if whole and recipe != written["recipe"]:
        note(f"The recipe changes to {recipe}, so the settings start again from the preset {written['preset']}.")
        written, whole = {key: written[key] for key in ("preset", "seed", "data", "network")}, False
    layers.insert(0, written)

    asked = _lay_all({}, [_only_data(layer) for layer in layers], ())
    name, data = (written["preset"], None) if "preset" in written else _preset_for(asked, device, model_shape)
    preset = {} if whole else read_preset(name)
    data_table = lay(lay({}, _only_data(preset), ()), asked, ())
    data_settings = _data_settings(data_table, model_shape)
    if data_settings.path is None and model_shape is None and not whole:
        raise InputError(f"The preset {name} has no data of its own. Give --data PATH.")
    if data is None and data_settings.path is not None:
        data = open_data(data_settings)
    shape = model_shape or (state_shape(data) if data else ())

    best, rules = preset.pop("best", {}), preset.pop("rules", {})
    recipe = recipe or default_recipe or preset.get("recipe", "paper")
    table = lay(lay({}, preset, shape), best if recipe == "best" else {}, shape)
    if data and "most_epochs" in rules:
        train = table["train"]
        train["iters"] = min(train["iters"], max(1, rules["most_epochs"] * len(data) // train["batch_size"]))
    table = _lay_all({**table, "preset": name, "recipe": recipe}, layers, shape)
    table["data"] = to_table(data_settings)
    if model_shape:
        table |= {"network": None, "holdout": 0.0}
    return _validated(table, shape), data


def adjust(config: Config, changes: Changes, shape: Shape) -> Config:
    """`config` with `changes`, for a command that works within a run."""
    if fixed := [key for key in changes if key.split(".")[0] in ("preset", "recipe", "network", "train")]:
        raise InputError(f"{fixed[0]} is settled when the base model is made. Give it to `dsrf train` or `dsrf run`.")
    table = _lay_all(to_table(config), [nest(key, value) for key, value in changes.items()], shape)
    return parse(Config, table)


def state_shape(data: Dataset) -> Shape:
    return (data.row_shape[2], *data.row_shape[:2]) if data.kind == "images" else tuple(data.row_shape)


def _read_source(source: str | Path | None) -> tuple[Table, bool]:
    if source is None:
        return {}, False
    if isinstance(source, Path) or source.lower().endswith(".toml"):
        return read_config_file(Path(source))
    return {"preset": source}, False


def _only_data(layer: Table) -> Table:
    return {"data": layer["data"]} if "data" in layer else {}


def _preset_for(asked: Table, device: torch.device, model_shape: Shape | None) -> tuple[str, Dataset | None]:
    """With no preset named, the data's kind and the device choose. Also returns the data, if that had to be opened."""
    for_images = "images-cpu" if device.type == "cpu" else "images-gpu"
    if model_shape:
        return for_images if len(model_shape) > 1 else "table", None
    # Opened as the preset for images would open it. The other presets have no settings that bear on reading.
    settings = _data_settings(lay(_only_data(read_preset(for_images)), asked, ()), None)
    if settings.path is None:
        return "demo", None
    data = open_data(settings)
    return settings.path if data.toy else for_images if data.kind == "images" else "table", data


def _data_settings(table: Table, model_shape: Shape | None) -> DataSettings:
    data = dict(table.get("data", {}))
    if isinstance(path := data.get("path"), str | Path) and path not in BUILT_IN:
        data["path"] = str(Path(path).expanduser().absolute())
    if model_shape and len(model_shape) == 3:  # The model's size decides, whatever the preset would cap it at.
        data |= {"size": model_shape[1] if model_shape[1] == model_shape[2] else None, "max_size": None}
    return parse(Config, {"data": data}).data


def _lay_all(table: Table, layers: list[Table], shape: Shape) -> Table:
    """The user's layers over `table`. Where they pick RK45 and no `delta`, the preset's `delta` for RK45 holds."""
    laid = reduce(lambda below, layer: lay(below, layer, shape), layers, table)
    corrections = [layer.get("pairs", {}).get("correction") for layer in layers]
    chose_delta = any(isinstance(correction, dict) and "delta" in correction for correction in corrections)
    if _named(table, "solver") != "rk45" == _named(laid, "solver") and not chose_delta:
        delta = read_preset(laid["preset"]).get("rules", {}).get("rk45_delta")
        if delta and _named(laid, "correction") in ("search", "jitter"):
            return lay(laid, nest("pairs.correction.delta", delta), shape)
    return laid


def _named(table: Table, choice: str) -> str | None:
    chosen = table.get("pairs", {}).get(choice)
    return chosen.get("name") if isinstance(chosen, dict) else None


def _validated(table: Table, shape: Shape) -> Config:
    config = parse(Config, table)
    for name in config.compare:
        config.arm(name, shape)
    return config
