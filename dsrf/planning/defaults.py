"""What a preset gives for one run: its recipe, and its `rules` for small data, named settings and students."""

import math
from collections.abc import Collection

from dsrf.data import Dataset
from dsrf.planning.files import read_preset
from dsrf.planning.overlay import Shape, overlay
from dsrf.planning.schema import Config
from dsrf.progress import note
from dsrf.settings import Record, merge, parse, to_table

_NOT_SETTINGS = ("best", "brought_in", "rules")
_SMALLEST_BATCH = 16
_RATES = ("lr", "optimizer", "adversarial")


def preset_of(name: str, brought_in: bool) -> Record:
    """The preset `name`; with `brought_in`, as it is for a base model that was trained elsewhere."""
    preset = read_preset(name)
    return merge(preset, preset.get("brought_in", {})) if brought_in else preset


def defaults(preset: Record, recipe: str, shape: Shape, data: Dataset | None, named: Collection[str]) -> Record:
    table = overlay({}, {key: value for key, value in preset.items() if key not in _NOT_SETTINGS}, shape)
    table = overlay(table, preset.get("best", {}) if recipe == "best" else {}, shape)
    rules, train = preset.get("rules", {}), table["train"]
    if "most_batch_values" in rules:
        most = max(_SMALLEST_BATCH, rules["most_batch_values"] // math.prod(shape))
        for section in filter(None, map(table.get, ("train", "pairs", "reflow", "refine"))):
            section["batch_size"] = min(section["batch_size"], most)
    if data and "most_epochs" in rules:
        iters = min(train["iters"], max(1, rules["most_epochs"] * len(data) // train["batch_size"]))
        share = max(iters / train["iters"], rules.get("least_share", 1))  # Small data needs less of the later stages.
        train["iters"] = iters
        for section, key in (("pairs", "count"), ("reflow", "iters")):
            table[section][key] = max(1, round(share * table[section][key]))
    if "reflow.iters" in named:  # Whoever counts its steps wants reflow, and distillation is then as long.
        table["reflow"]["rounds"] = table["reflow"].get("rounds") or 1
        (table.get("distill") or {}).pop("iters", None)
    if "minutes" not in named and any(key.endswith(".iters") for key in named):
        table["minutes"] = None  # Whoever counts steps wants the same run every time.
    return table


def with_network_for(table: Record, preset: Record, layers: list[Record]) -> Record:
    """`table` with the preset's other network, if the user's `layers` set a key that only that one has."""
    networks = [layer["network"] for layer in layers if "network" in layer]
    asked = {key for network in networks for key in (network if isinstance(network, dict) else ["name"])}
    other = preset.get("rules", {}).get("other_network", {})
    if "name" not in asked and (foreign := asked & other.keys() - table.get("network", {}).keys()):
        note(f"network.{min(foreign)} is a setting of {other['name']}, so this run uses that network.")
        return {**table, "network": other}
    return table


def with_student_rates(config: Config) -> Config:
    """A student starts afresh, so it learns at the rates of the preset's own network, not at its teacher's."""
    preset = read_preset(config.preset)
    own = {"reflow": preset["train"], "distill": preset["train"], "refine": preset.get("best", {}).get("refine")}
    table = to_table(config)
    for section, rates in own.items():
        if table[section] and isinstance(rates, dict):
            table[section] |= {
                key: rates[key] for key in _RATES if key in rates and f"{section}.{key}" not in config.named
            }
    return parse(Config, table)
