"""What an export says about itself: one JSON object among the ONNX file's metadata properties."""

import json
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from dsrf.compat.models import export_inputs
from dsrf.errors import InputError
from dsrf.schema.columns import Column
from dsrf.schema.inputs import CONDITION, LABEL, InputSchema, columns_of

KEY = "dsrf"
COUNT = "count"
"""The optional input of a file that draws its own noise and has no other input to tell its batch by."""

# The stamp of `dsrf.store.formats.Format`, which cannot be imported without pydantic.
_FORMAT, _VERSION = "dsrf-export", 3


@dataclass(frozen=True)
class Tradeoff:
    """What a reduced precision gained and lost against fp32, on `count` samples from the same noise."""

    count: int
    fp32_size: int
    """The bytes that the file would take in fp32."""
    provider: str
    rate: float
    """Samples a second on `provider`, on the machine that wrote the file."""
    fp32_rate: float
    metric: str
    score: float
    fp32_score: float


@dataclass(frozen=True)
class Metadata:
    """All that a caller needs to feed an export and to read its output.

    The file holds these fields as JSON, beside `format`, which is "dsrf-export", and `version`. That is 3 with a
    `source` input, inputs from `--call` or the noise inside; else 1 if `inputs` holds at most a `label` or a
    `condition`; else 2. A sampler refuses a version newer than its own.
    """

    steps: int | None
    """The Euler steps inside the graph. `None` marks a velocity export."""
    precision: str
    """It is "fp32", "fp16" or "int8". Inputs and outputs have the same types in each."""
    shape: tuple[int, ...]
    """One row of `noise`, or of a velocity export's `x`. On the free `axes` of its space, any length will do."""
    source: dict[str, Any]
    """What `noise` is drawn from. Its `name` is "normal"; or "mixture", to choose one of its `means` uniformly and add
    normal noise of its `variance`; or "data", to start from the input `source`, which has its own `space`."""
    space: dict[str, Any]
    """The map from states to the data's own units. Its `name` decides its other keys:

    - "images": `channels`, `height` and `width`.
    - "points": `mean`, `scale` and `columns`.
    - "array": `dims`, `channels`, `mean`, `scale`, and `low` and `high`, which are null for an import.
    - "table": `schema`, a list of `Column`s; and `mean`, `scale` and `columns`, which describe the output `sample`.
    - "chunks", for a policy: `dims`, `columns`, `low` and `high`, among others.
    - "masked": `dims` and `axes`, among others.
    - "latents": `pictures` and `dims`, among others.
    """
    classes: tuple[str, ...]
    """The class names, if the model has any."""
    lineage: tuple[dict[str, Any], ...]
    """One record for each stage that shaped the weights, oldest first. Absolute paths are cut to their last name."""
    model_sha256: str
    """The checksum of the model's weights and description."""
    tradeoff: Tradeoff | None = None
    """What a reduced precision cost and gained, as measured at export."""
    condition: dict[str, Any] | None = None
    """The space of the input `condition`, if there is one."""
    inputs: tuple[InputSchema, ...] = ()
    """Each input but `noise`."""
    temperature: float = 1.0
    """The flow starts from the noise times this. A sampler applies it itself, and a velocity's caller has to."""
    noise: str = "input"
    """"inside" marks a file that draws its own noise, and has no input for it."""

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.space.get("columns", ()))

    @property
    def schema(self) -> tuple[Column, ...]:
        """A typed table's columns, which the output `table` holds. `columns` names those of `sample`."""
        return columns_of(self.space)

    def _checked(self) -> "Metadata":
        """Raises unless the entries that every call reads have their form."""
        pictures = self.space.get("pictures") or {"height": 1, "width": 1}
        shapes = [self.shape, (pictures["height"], pictures["width"]), *(one.shape for one in self.inputs)]
        if not all(isinstance(side, int) and side > 0 for shape in shapes for side in shape):
            raise ValueError("a shape is wrong")
        names = [column.name for schema in (self.schema, *(one.columns for one in self.inputs)) for column in schema]
        names += [record["name"] for record in (self.source, self.space, *(one.space for one in self.inputs))]
        names += [text for one in self.inputs for text in (one.name, one.dtype)]
        if not all(isinstance(name, str) for name in names):
            raise ValueError("a name is wrong")
        return self

    def to_json(self) -> str:
        """The version is the oldest whose readers can feed the file, since servers are upgraded last."""
        version = 1 if [one.name for one in self.inputs] in ([], [LABEL], [CONDITION]) else 2
        is_new = self.noise != "input" or self.source["name"] == "data" or any(one.is_raw for one in self.inputs)
        version = 3 if is_new else version
        return json.dumps({"format": _FORMAT, "version": version, **asdict(self)})

    @classmethod
    def from_json(cls, text: str | None, path: Path) -> "Metadata":
        if text is None:
            raise InputError(f"{path} is an ONNX file, but not a dsrf export. Make one with `dsrf export --onnx`.")
        try:
            table = {"condition": None, "temperature": 1.0, "noise": "input"} | json.loads(text)
            version = table["version"]
            if version <= _VERSION:
                table["inputs"] = tuple(map(InputSchema.from_json, table.get("inputs") or export_inputs(table)))
                values = {field.name: table[field.name] for field in fields(cls)}
                values |= {name: tuple(values[name]) for name in ("shape", "classes", "lineage")}
                values["tradeoff"] = values["tradeoff"] and Tradeoff(**values["tradeoff"])
                return cls(**values)._checked()
        except (ValueError, LookupError, TypeError, AttributeError):
            raise InputError(f"{path} is damaged: its metadata cannot be read. Export the model again.") from None
        raise InputError(
            f"{path} has export format version {version}, and this dsrf reads up to version {_VERSION}. Upgrade dsrf."
        )
