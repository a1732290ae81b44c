from typing import Any

from dsrf.models.spaces import Images, Points
from dsrf.pipeline.config import Changes  # noqa: F401
from dsrf.pipeline.config import resolve as _resolving


def resolve(source: Any, changes: Any, device: Any, recipe: Any, shape: Any) -> Any:
    space = Images(*shape) if len(shape) == 3 else Points((0.0,) * shape[0], (1.0,) * shape[0])
    return _resolving.resolve(source, changes, device, recipe, space)
