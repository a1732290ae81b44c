"""From a command's preset, file and flags to its plan."""

import os
from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic_core import to_jsonable_python

from dsrf.compat.runs import read_config
from dsrf.compat.settings import RETIRED, without_retired
from dsrf.data import BUILT_IN, Dataset, DataSettings, open_data
from dsrf.data.arrays import MAX_COLUMNS
from dsrf.data.given import absolute_given
from dsrf.errors import InputError
from dsrf.kinds import KINDS
from dsrf.models.spaces import Array, Chunks, Images, Latents, Points
from dsrf.models.spec import ModelSpec
from dsrf.planning.config import FINISHING, Config, config_class, sections
from dsrf.planning.defaults import preset_defaults, read_preset
from dsrf.planning.files import existing_path, read_config_file
from dsrf.planning.layers import Changes, Layer, Shape, fold, for_recipe, keys_of
from dsrf.planning.plan import Plan
from dsrf.progress import note, warn
from dsrf.settings import Record, differences, from_record, parse, to_table

EDIT = "an edit of config.toml"


def make_plan(
    source: str | Path | None,
    changes: Changes,
    device: str,
    base: ModelSpec | None = None,
    earlier: Plan | None = None,
    kept: Collection[str] = (),
) -> tuple[Plan, Dataset | None]:
    """The plan that a preset's name or a file gives under `changes`, on a type of device, and its data.

    `base` is a base model that was trained elsewhere. `earlier` is the plan that the command goes on with: its defaults
    and its sizes stay, and so do the edits of its file, its `minutes`, its recipe and the sections that are `kept`.
    """
    if "preset" in changes:
        raise InputError(f"A preset is named after the command, as in `dsrf run {changes['preset']}`, not with --set.")
    origin, written, complete = _read_source(source)
    if complete:
        earlier, written, kept = plan_of_config(written, origin), {}, sections()
    new = [user_layer(origin, written), user_layer("the command", changes)]
    preset, data = written.get("preset"), None
    if preset is None and earlier and ("preset" in kept or "preset" not in earlier.named):
        preset = earlier.config.preset
    elif preset is None:
        preset, data = _preset_for(new, device, base)
    earlier = earlier if earlier and earlier.config.preset == preset else None
    old = earlier.request if earlier else ()
    request = [layer if layer.origin == EDIT else layer.only({"minutes", "recipe", *kept}) for layer in old] + new
    imported = _dictated_by(base, request)
    if base and (own := keys_of(new) & {"autoencoder", "source"}):
        raise InputError(f"--{min(own)} is settled with the base model. Give it to `dsrf import` or `dsrf train`.")

    defaults = earlier.defaults if earlier else [Layer("", read_preset(preset))]
    reading = _data_settings([*defaults, *request, *imported])
    if reading.path is None and base is None and not complete:
        raise InputError(f"The preset {preset} has no data of its own. Give --data PATH.")
    rows_alone = replace(reading, given=None) if base and base.raw_inputs else reading
    data = data or (open_data(rows_alone) if reading.path else None)
    shape = base.space.shape if base else KINDS[data.kind].state_shape(data) if data else ()

    recipe = fold(layer.only(["recipe"]) for layer in request)[0].get("recipe")
    plan = earlier or Plan((), *preset_defaults(preset, recipe, base is not None, shape, data), shape)
    whole = tuple(_with_absolute_paths(layer, reading) for layer in request if layer.changes)
    plan = plan.replanned(request=whole, shape=shape, imported=imported, rounds_done=base.reflow_rounds if base else 0)
    return _with_recipe_told(plan, earlier), data


def plan_of_config(table: Record, origin: str, shape: Shape = (), rounds_done: int = 0) -> Plan:
    """The plan of a complete settings file, which any release may have written. Its values are the defaults."""
    known = {key: value for key, value in table.items() if key not in RETIRED}
    stored = read_config(table, to_table(from_record(config_class(), fold([Layer(origin, known)])[0], origin)))
    config = stored.settings
    imported = (Layer("the imported model", {"network": None}),) if config["network"] is None else ()
    defaults, rules = preset_defaults(config["preset"], config["recipe"], bool(imported), shape, fitted=False)
    own = [Layer(origin, stored.dormant, switches=False), Layer(origin, stored.baseline)]
    defaults += for_recipe(own, config["recipe"])
    request = (Layer(origin, stored.request),)
    plan = Plan(request, defaults, rules, shape, imported, rounds_done, sized_for=stored.sized_for, settings=config)
    return plan.with_steps()


def user_layer(origin: str, changes: Changes) -> Layer:
    """What a user wrote, as values that JSON can hold."""
    try:
        layer = Layer(origin, to_jsonable_python(without_retired(changes), fallback=_plain))
    except UnicodeError as error:
        raise InputError(f"A setting is not valid UTF-8 ({error}). Retype it, or rename the file it names.") from None
    keys = [key for key, _ in layer.assignments()]
    for stage in FINISHING:
        if layer.changes.get(stage, {}) in (None, "none") and sum(key[0] == stage for key in keys) > 1:
            warn(f"{stage}=none switches that stage off, so its other settings have no effect.")
    return layer


def _read_source(source: str | Path | None) -> tuple[str, Record, bool]:
    """The origin and the settings of a preset's name or a file, and whether they are complete."""
    if isinstance(source, Path) or str(source).lower().endswith(".toml"):
        return Path(str(source)).name, *read_config_file(Path(str(source)))
    return "the command", {} if source is None else {"preset": source}, False


def _plain(value: Any) -> Any:
    """Such as a NumPy number, or a range."""
    return value.tolist() if hasattr(value, "tolist") else list(value) if isinstance(value, Iterable) else str(value)


def _dictated_by(base: ModelSpec | None, request: list[Layer]) -> tuple[Layer, ...]:
    if base is None:
        return ()
    changes: Record = {"network": None}
    if isinstance(space := base.space, Images | Latents):  # The model's size decides, whatever the preset's cap.
        height, width, _ = space.row_shape
        changes["data"] = {"size": height if height == width else None, "max_size": None}
        changes["data"] |= {} if height == width else {"kind": "images"}
    elif isinstance(space, Points) and len(space.mean) > MAX_COLUMNS:
        changes["data"] = {"kind": "points"}
    asked = fold(layer.only(["data", "refine"]) for layer in request)[0]
    conventions = getattr(base.network, "conventions", None)
    if conventions and conventions.guidance != 1 and "pairs.guidance" not in keys_of(request):
        changes["pairs.guidance"] = conventions.guidance
    if not base.has_fixed_size:
        changes["choice.student_iters"] = None
    if isinstance(space, Chunks):
        changes |= _windows_of(space, request)
    elif base.is_imported and (base.conditions or isinstance(space, Latents)) and asked.get("refine") is None:
        # Refinement needs real rows of one size. Without them a latent model is only led away from its teacher.
        has_rows = base.has_fixed_size and asked.get("data", {}).get("path")
        changes |= {} if has_rows else {"refine": None}
    return (Layer("the imported model", changes | ({"data.kind": "array"} if isinstance(space, Array) else {})),)


def _windows_of(space: Chunks, request: list[Layer]) -> Record:
    """How a policy's data is cut. Only the names of its fields are left to the user."""
    named = fold(layer.only(["data"]) for layer in request)[0].get("data", {})
    windows = {key: value for key, value in space.windows.items() if key not in named.keys() & {"target", "given"}}
    for key in ("history", "horizon"):
        if named.get(key, own := windows[key] or 1) != own:
            warn(f"--{key} {named[key]} has no effect, since the base model's {key} is {own}.")
    return {f"data.{key}": value for key, value in windows.items()}


def _preset_for(request: list[Layer], device: str, base: ModelSpec | None) -> tuple[str, Dataset | None]:
    """With no preset named, the data's kind and the device choose. Also returns the data, if that had to be opened."""
    if base:
        return KINDS[base.space.name].preset(device), None
    # Opened as the preset for images would open it. The other presets have no settings that bear on reading.
    reading = _data_settings([Layer("", read_preset(KINDS["images"].preset(device))), *request])
    if "autoencoder.path" in keys_of(request):
        return KINDS[Latents.name].preset(device), None
    if reading.path is None:
        return "demo", None
    if reading.has_windows and reading.given:  # Its frames should be decoded at the size of its own preset alone.
        return KINDS[Chunks.name].preset(device), None
    data = open_data(reading)
    if data.kind == Points.name and data.conditions:
        return "posterior", data
    return reading.path if data.toy else KINDS[data.kind].preset(device), data


def _data_settings(layers: list[Layer]) -> DataSettings:
    reading = parse(Config, fold(layer.only(["data"]) for layer in layers)[0]).data
    if reading.path and reading.path not in BUILT_IN:
        reading = replace(reading, path=str(Path(os.path.expanduser(reading.path)).absolute()))  # noqa: PTH111
    return replace(reading, given=absolute_given(reading))


def _with_absolute_paths(layer: Layer, reading: DataSettings) -> Layer:
    """Later commands may start from another folder."""
    paths = {"data.path": reading.path, "data.given": reading.given}
    for key, value in layer.assignments():
        if key in (("source",), ("autoencoder", "path")) and value and (path := existing_path(str(value), Path.cwd())):
            paths[".".join(key)] = path
    return replace(layer, changes=layer.changes | {key: paths[key] for key in keys_of([layer]) & paths.keys()})


def _with_recipe_told(plan: Plan, earlier: Plan | None) -> Plan:
    if earlier is None or earlier.config.recipe == plan.config.recipe:
        return plan
    keys = (change.partition(":")[0] for change in differences(earlier.settings, plan.settings))
    others = ", ".join(key for key in keys if key not in plan.named)
    note(f"The recipe changes to {plan.config.recipe}, and with it: {others or 'nothing'}. The other settings stay.")
    return replace(plan, sized_for=None)
