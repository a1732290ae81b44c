"""What some settings also asked for in earlier releases, made explicit. docs/upgrading.md lists these translations."""

from collections.abc import Iterator, Mapping
from typing import Any

from dsrf.progress import note

Record = dict[str, Any]

RETIRED = ("named", "sized_for")
"""Keys that dsrf writes into `config.toml` for its own use. They were settings once, so a request may hold them."""

_NCSNPP_KEYS = ("multipliers", "attention", "dropout", "patch")
# The network of the image presets in release 0.1.0, with the rates that suit it.
_NCSNPP: Record = {
    "images-cpu": {
        "network": {"name": "ncsnpp", "width": 64, "multipliers": [1, 1], "blocks": 1, "attention": []},
        **{"network.dropout": 0.0, "network.patch": 4, "train.lr": 2e-3, "reflow.lr": 1e-3, "distill.lr": 1e-3},
    },
    "images-gpu": {"network": {"name": "ncsnpp", "blocks": 2}, "train.lr": 2e-4, "reflow.lr": 2e-4, "distill.lr": 2e-4},
}
_ADAM = {f"{stage}.optimizer": "adam" for stage in ("train", "reflow", "distill")}


def implied_settings(named: set[str], defaults: Record, within_run: bool) -> Iterator[tuple[str, Record]]:
    """Each reason to change `defaults` for a request that has the keys `named`, with those changes."""
    adjusts_correction = any(key.startswith("pairs.correction.") for key in named)
    if adjusts_correction and "pairs.correction.name" not in named and not defaults["pairs"]["correction"]:
        yield "a setting of the correction asks for one, so pairs.correction is auto", {"pairs.correction": "auto"}
    if within_run:
        return
    if "reflow.iters" in named and "reflow.rounds" not in named and not defaults["reflow"]["rounds"]:
        yield "naming reflow.iters asks for reflow, so reflow.rounds is 1", {"reflow.rounds": 1}
    if "minutes" not in named and defaults["minutes"] and any(key.split(".")[1:] == ["iters"] for key in named):
        yield "naming a stage's iters asks for the same run every time, so minutes is none", {"minutes": None}
    foreign = [key for key in _NCSNPP_KEYS if f"network.{key}" in named and key not in (defaults["network"] or [key])]
    if foreign and "network.name" not in named and (ncsnpp := _NCSNPP.get(defaults["preset"])):
        yield f"naming network.{foreign[0]} asks for ncsnpp, so the run has that network and its rates", ncsnpp | _ADAM


def without_retired(changes: Mapping[str, Any]) -> Record:
    """A user who gave `sized_for` wanted the counts left as they are."""
    untimed = {"minutes": None} if changes.get("sized_for") not in (None, "none") and "minutes" not in changes else {}
    if untimed:
        note("Naming sized_for asks for no sizing, so minutes is none.")
    return {key: value for key, value in changes.items() if key not in RETIRED} | untimed


def distill_like_reflow(changes: Mapping[str, Any]) -> Record:
    """The settings of `dsrf reflow --distill`, whose distillation also heeds those of reflow."""

    def section(name: str) -> Record:
        dotted = {key.removeprefix(f"{name}."): value for key, value in changes.items() if key.startswith(f"{name}.")}
        return {**changes[name], **dotted} if isinstance(changes.get(name), Mapping) else dotted

    shared = {key: value for key, value in flow_settings(section("reflow")).items() if key not in section("distill")}
    for key in shared:
        note(f"With --distill, reflow.{key} asks for distill.{key}.")
    return {f"distill.{key}": value for key, value in shared.items()} | dict(changes)


def flow_settings(reflow: Mapping[str, Any]) -> Record:
    """The settings of reflow that distillation has too, and once inherited."""
    return {key: value for key, value in reflow.items() if key not in ("rounds", "times")}
