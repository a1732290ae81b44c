"""The site's two pages that are no files here: the README as its home, and the Python reference."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import dsrf
import dsrf_export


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
    return files
