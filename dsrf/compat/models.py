"""Version 1 of a model's spec, which had classes or one condition, and left what a model can do to its lineage."""

from collections.abc import Mapping, Sequence
from typing import Any

from dsrf.schema.inputs import CONDITION, LABEL

Record = dict[str, Any]

_SHARED = ("network", "space", "source", "distilled_steps", "lineage")


def spec_from_v1(spec: Mapping[str, Any]) -> Record:
    lineage = spec.get("lineage", [])
    networks = (record.get(key) for record in lineage for key in ("perceptual", "features"))
    return {key: value for key, value in spec.items() if key not in ("classes", "condition")} | {
        "inputs": _inputs(spec),
        "guidance_baked": any("pairs" in record for record in lineage),
        "is_student": any("student" in record for record in lineage),
        "loss_networks": list(filter(None, networks)),
    }


def spec_to_v1(spec: Mapping[str, Any]) -> Record | None:
    """The same spec in version 1's form, if that can say it. A model then keeps the checksum that it always had."""
    old: Record = {key: spec[key] for key in _SHARED} | {"classes": []} | _classes_or_condition(spec["inputs"])
    return old if len(spec["inputs"]) < 2 and spec_from_v1(old) == spec else None


def export_inputs(metadata: Mapping[str, Any]) -> list[Record]:
    """The inputs of an export whose metadata does not list them."""
    inputs = []
    for one in _inputs(metadata):
        space = one.pop("codec")
        if space["name"] == "images":
            shape, dtype = [space["height"], space["width"], space["channels"]], "uint8"
        elif space["name"] == "classes":
            shape, dtype = [], "int64"
        else:
            shape, dtype = space.get("dims") or [len(space["schema"])], "float32"
        inputs.append({**one, "shape": shape, "dtype": dtype, "space": space})
    return inputs


def unpack_condition(label: Any, shape: Sequence[int]) -> tuple[Record, Record]:
    """The states and the hidden rows in a tensor that holds each flattened state and then 1, or all 0 if hidden."""
    return {CONDITION: label[:, :-1].unflatten(1, shape)}, {CONDITION: label[:, -1] == 0}


def _classes_or_condition(inputs: Sequence[Mapping[str, Any]]) -> Record:
    codecs = {one["name"]: one["codec"] for one in inputs}
    classes = {"classes": codecs[LABEL]["names"]} if LABEL in codecs else {}
    return classes | ({"condition": codecs[CONDITION]} if CONDITION in codecs else {})


def _inputs(spec: Mapping[str, Any]) -> list[Record]:
    lineage = spec.get("lineage", [])
    hid = [record.get("pairs", record).get("any_class") or record.get("label_dropout") for record in lineage]
    absence = "learned" if all(hid) else "forgotten" if hid[0] else "never"
    if classes := spec.get("classes"):
        return [{"name": LABEL, "codec": {"names": list(classes), "name": "classes"}, "absence": absence}]
    return [{"name": CONDITION, "codec": spec["condition"], "absence": absence}] if spec.get("condition") else []
