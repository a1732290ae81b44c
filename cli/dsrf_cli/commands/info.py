"""`dsrf info`."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Annotated, Any

from typer import Argument, Option

import dsrf
from dsrf_cli import options as o
from dsrf_cli.terminal import say, say_json

_ITEMS_SHOWN = 20


def info(
    path: Annotated[str | None, Argument(help="A dataset, model, coupling, export or run folder.")] = None,
    check: Annotated[bool, Option("--check", help="Compare each kernel with its PyTorch twin on the device.")] = False,
    size: o.Size = None,
    columns: o.Columns = None,
    device: o.Device = "auto",
    assignments: o.Set = None,
    as_json: o.Json = False,
    given: o.Given = None,
    target: o.Target = None,
    history: o.History = None,
    horizon: o.Horizon = None,
) -> None:
    """Describe a file or folder; with none, this installation and which kernels it runs.

    Example: dsrf info photos/
    """
    if path is None:
        facts = dsrf.describe_installation(device, check)
    elif check:
        raise dsrf.InputError("--check tests the kernels, and takes no path. Models and pairs are always checked.")
    elif path.lower().endswith(".onnx"):
        from dsrf_export import read_metadata

        facts = {"kind": "export", **asdict(read_metadata(path))}
    else:
        flags = o.data_flags(None, size, columns, given) | o.window_flags(target, history, horizon)
        facts = dsrf.describe(path, o.changes(assignments, flags))
    say_json(facts) if as_json else say("\n".join(_lines(_for_reading(facts))))
    if failed := [result["kernel"] for result in facts.get("checks", ()) if not result["ok"]]:
        raise dsrf.DsrfError(f"These kernels disagree with their twins: {', '.join(failed)}. Set DSRF_KERNELS=torch.")


def _for_reading(facts: dict[str, Any]) -> dict[str, Any]:
    """A table is told by its columns, one a line. Its quantiles and levels are left to --json."""
    if "types" in facts:
        shown = {key: value for key, value in facts.items() if key not in ("shape", "columns", "types")}
        lines = [
            (
                column["name"],
                f"{column['type']}, as {column['reason']}" + f"; {column['gaps']:,} missing" * bool(column["gaps"]),
            )
            for column in facts["types"]
        ]
        return {**shown, "kind": "table", "columns": dict(lines)}
    if "inputs" in facts:  # Their codecs are left to --json.
        facts = {**facts, "inputs": {one["name"]: f"{one['dtype']} {tuple(one['shape'])}" for one in facts["inputs"]}}
    for key in ("space", "condition"):
        if "schema" in (facts.get(key) or ()):
            columns = {column["name"]: column["type"] for column in facts[key]["schema"]}
            facts = {**facts, key: {"name": facts[key]["name"], "columns": columns}}
    return facts


def _lines(facts: dict[str, Any], indent: str = "") -> Iterator[str]:
    for key, value in facts.items():
        if value is None or value in ([], (), {}):
            continue
        if isinstance(value, dict):
            yield f"{indent}{key}:"
            yield from _lines(value, indent + "  ")
        elif isinstance(value, list | tuple):
            items = [_brief(item) for item in value[:_ITEMS_SHOWN]]
            items += [f"and {len(value) - _ITEMS_SHOWN:,} more (see --json)"] * (len(value) > _ITEMS_SHOWN)
            if isinstance(value[0], dict) or max(map(len, items)) > 40:
                yield from (f"{indent}{key}:", *(f"{indent}  - {item}" for item in items))
            else:
                yield f"{indent}{key}: {', '.join(items)}"
        else:
            yield f"{indent}{key}: {_brief(value)}"


def _brief(value: Any) -> str:
    if isinstance(value, dict):
        plain = {key: item for key, item in value.items() if item is not None and not isinstance(item, dict)}
        return ", ".join(f"{key}: {_brief(item)}" for key, item in plain.items())
    return f"{value:.6g}" if isinstance(value, float) else str(value)
