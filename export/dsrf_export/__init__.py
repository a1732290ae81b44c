"""The ONNX writer, and a sampler that needs only NumPy and onnxruntime."""

import importlib
from typing import TYPE_CHECKING, Any

from dsrf_export.serve.metadata import Metadata
from dsrf_export.serve.runtime import read_metadata
from dsrf_export.serve.sampler import Sampler
from dsrf_export.writers.arrays import write_samples
from dsrf_export.writers.tabular import write_table

if TYPE_CHECKING:
    from dsrf_export.exporter import ExportReport, export_onnx
    from dsrf_export.runs import export_run
    from dsrf_export.state_dict import export_state_dict

__all__ = [
    "ExportReport",
    "Metadata",
    "Sampler",
    "export_onnx",
    "export_run",
    "export_state_dict",
    "read_metadata",
    "write_samples",
    "write_table",
]


def __getattr__(name: str) -> Any:
    # The writer imports torch, which a server does not have.
    homes = {"ExportReport": "exporter", "export_onnx": "exporter", "export_run": "runs"}
    if home := (homes | {"export_state_dict": "state_dict"}).get(name):
        return getattr(importlib.import_module(f"dsrf_export.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
