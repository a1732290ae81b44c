"""A codec says what a row is: its shape, and the map from rows in the data's own units to a network's states.

A space is a codec that decodes too. To add one, see `dsrf.kinds`.
"""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator

from dsrf.models.spaces.array import Array
from dsrf.models.spaces.base import Codec, Space
from dsrf.models.spaces.columns import Columns
from dsrf.models.spaces.discrete import Classes, Integers
from dsrf.models.spaces.images import Images
from dsrf.models.spaces.latents import Latents
from dsrf.models.spaces.masked import Masked, Raw
from dsrf.models.spaces.points import Points
from dsrf.models.spaces.policy import Chunks, Frames, Observations
from dsrf.models.spaces.table import Table
from dsrf.settings import from_record, to_record

CODECS: dict[str, type[Codec]] = {
    codec.name: codec
    for codec in (
        Images,
        Points,
        Table,
        Array,
        Columns,
        Classes,
        Integers,
        Chunks,
        Observations,
        Frames,
        Masked,
        Raw,
        Latents,
    )
}
"""The codecs that a stored spec can name."""


def _registered(value: Any) -> Codec:
    if isinstance(value, Codec):
        return value
    name = value.get("name") if isinstance(value, Mapping) else value
    if not isinstance(value, Mapping) or str(name) not in CODECS:
        raise ValueError(f"this dsrf knows {', '.join(CODECS)}, and not {name!r}. Upgrade dsrf")
    return from_record(CODECS[value["name"]], value, "the space")


AnyCodec = Annotated[Codec, PlainValidator(_registered), PlainSerializer(lambda codec: to_record(codec))]
AnySpace = Annotated[Space, PlainValidator(_registered), PlainSerializer(lambda space: to_record(space))]
"""The types of fields that hold whichever codec is in `CODECS` when the field is read."""
