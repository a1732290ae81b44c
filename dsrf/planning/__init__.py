"""A run's settings: what they are, their files, and how a command's changes are applied to them."""

from dsrf.planning.overlay import Changes, Shape, nest, overlay
from dsrf.planning.schema import Config

__all__ = ["Changes", "Config", "Shape", "nest", "overlay"]
