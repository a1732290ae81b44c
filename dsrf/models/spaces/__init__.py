"""A space says what a row is: its shape, and the map between rows in the data's own units and the flow's states.

To add one, subclass `Space` as a settings class with a `name` tag, and enter it in `SPACES`. The layers above look up
the rest by that name: `metrics.SCORERS`, `report.samples.PICTURES` and `pipeline.datasets.KINDS`.
"""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator

from dsrf.models.spaces.array import Array
from dsrf.models.spaces.base import Space
from dsrf.models.spaces.columns import Columns
from dsrf.models.spaces.images import Images
from dsrf.models.spaces.points import Points
from dsrf.models.spaces.table import Table
from dsrf.settings import from_record, to_record

__all__ = ["SPACES", "AnySpace", "Array", "Columns", "Images", "Points", "Space", "Table"]

SPACES: dict[str, type[Space]] = {
    "images": Images,
    "points": Points,
    "table": Table,
    "array": Array,
    "columns": Columns,
}


def _registered(value: Any) -> Space:
    if isinstance(value, Space):
        return value
    name = value.get("name") if isinstance(value, Mapping) else value
    if not isinstance(value, Mapping) or name not in SPACES:
        raise ValueError(f"this dsrf knows {', '.join(SPACES)}, and not {name!r}. Upgrade dsrf")
    return from_record(SPACES[value["name"]], value, "the space")


AnySpace = Annotated[Space, PlainValidator(_registered), PlainSerializer(lambda space: to_record(space))]
"""The type of a field that holds whichever space is in `SPACES` when the field is read."""
