"""The site's pages that are no files here: the README as its home, and two references from the docstrings."""

import dataclasses
import pkgutil
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import dsrf
import dsrf_export

_FORMAT_MODULES = ("models.files", "store.couplings", "training.checkpoints", "pipeline.ledger")
_FORMAT_RECORDS = ("models.spec.ModelSpec", "planning.plan.Plan", "schema.inputs.InputSchema", "schema.columns.Column")


def _format(name: str) -> str:
    """A module's docstring alone, or a record's fields."""
    fields = dataclasses.fields(pkgutil.resolve_name(f"dsrf.{name}")) if name in _FORMAT_RECORDS else ()
    members = ", ".join(field.name for field in fields)
    return f"::: dsrf.{name}\n    options:\n      heading_level: 2\n      members: [{members}]"


def _entry(package: str, name: str) -> str:
    """A run's other methods serve the stages, and are not public."""
    return f"::: {package}.{name}" + "\n    options:\n      members: [load]" * (name == "Run")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    home = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    reference = ["# Python reference", "[The Python API](python.md) shows how these fit together."]
    for package in (dsrf, dsrf_export):
        reference += [f"## {package.__name__}", *(_entry(package.__name__, name) for name in package.__all__)]
    files.append(File.generated(config, "index.md", content=home))
    files.append(File.generated(config, "api.md", content="\n\n".join(reference)))
    formats = ["# Stored formats", "These lie in [the run folder](formats.md). They are not part of the Python API."]
    formats += map(_format, (*_FORMAT_MODULES, *_FORMAT_RECORDS))
    files.append(File.generated(config, "stored.md", content="\n\n".join(formats)))
    return files
