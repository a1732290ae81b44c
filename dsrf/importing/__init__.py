"""Other projects' trained flows, as dsrf models."""

from dsrf.importing.direction import time_direction_warning
from dsrf.importing.options import ImportSettings
from dsrf.importing.reading import read_checkpoint, wrap_module

__all__ = ["ImportSettings", "read_checkpoint", "time_direction_warning", "wrap_module"]
