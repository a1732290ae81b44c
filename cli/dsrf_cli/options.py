"""Flags that several commands share, and the way from flags to settings."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from dsrf.errors import InputError

DEFAULT_RUN = Path("dsrf-run")

Preset = Annotated[
    str | None,
    Argument(
        metavar="PRESET or FILE.toml",
        help="demo, checkerboard, gmm, cifar10, celeba64, table, array, policy, images-cpu, images-gpu, latents-cpu, "
        "latents-gpu, or your own settings. "
        "By default the run's own settings, else the preset that suits --data, else demo.",
    ),
]
Data = Annotated[str | None, Option(metavar="PATH", help="Images, arrays, a table or episodes: a file, folder or zip.")]
Given = Annotated[
    list[str] | None,
    Option(
        metavar="A,B,...",
        help="What to condition on: columns, other arrays or fields of the data, files or folders. May be repeated.",
    ),
]
Target = Annotated[str | None, Option(metavar="NAME", help="The array, or the field of the episodes, to generate.")]
History = Annotated[int | None, Option(metavar="N", help="Cut episodes into windows: the steps that a policy sees.")]
Horizon = Annotated[
    int | None, Option(metavar="N", help="Cut episodes into windows: the steps that a policy predicts.")
]
TaskScore = Annotated[
    str | None, Option("--score", metavar="MODULE:FUNCTION", help="Your own score, such as a simulator's return.")
]
Autoencoder = Annotated[
    str | None,
    Option(metavar="NAME-or-PATH", help="Work in its latents: a diffusers folder, a hub name or MODULE:FUNCTION."),
]
Source = Annotated[str | None, Option(metavar="PATH", help="Start from these rows in place of noise.")]
Size = Annotated[int | None, Option(help="Crop and resize images to this side.")]
Columns = Annotated[str | None, Option(metavar="A,B,...", help="The columns of a table to use.")]
Recipe = Annotated[
    str | None, Option(metavar="paper|best", help="The paper's method alone, or all that improves one step.")
]
Conditional = Annotated[bool, Option("--conditional", help="Condition on the data's class labels.")]
Iters = Annotated[int | None, Option(help="Optimizer steps.")]
Features = Annotated[
    str | None, Option(help="What images are scored on: resnet18, pixels, fid, inception, dinov2, timm:NAME.")
]
Solver = Annotated[str | None, Option(metavar="euler|midpoint|heun|rk45", help="How pairs are integrated.")]
Correction = Annotated[
    str | None,
    Option(metavar="auto|none|project|search|jitter|scale", help="auto is the paper's: project in 2D, else search."),
]
Model = Annotated[str | None, Option(metavar="NAME-or-FILE", help="By default the run's newest.")]
Models = Annotated[
    list[str] | None, Option("--model", metavar="NAME-or-FILE", help="By default the run's newest. May be repeated.")
]

Pairs = Annotated[str | None, Option(metavar="NAME-or-DIR", help="By default the run's newest.")]
Name = Annotated[
    str | None, Option(help="The new model's name. By default that of its stage, or in reflow of its pairs.")
]

RunFolder = Annotated[Path, Option("--run", metavar="DIR", help="The run folder.")]
Seed = Annotated[int | None, Option(help="Decides every random draw.")]
Device = Annotated[str, Option(help="auto, cpu, cuda, cuda:N or mps.")]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change any setting, as in train.lr=1e-3."),
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace stored work whose settings differ.")]
TrustCode = Annotated[bool, Option("--trust-code", help="Let a model file import the factory that it names.")]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]


def changes(assignments: list[str] | None, flags: dict[str, Any]) -> dict[str, Any]:
    """Settings by dotted key, from the flags that were given and then from --set."""
    given = {key: value for key, value in flags.items() if value is not None}
    for assignment in assignments or ():
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set takes KEY=VALUE, as in --set train.iters=1000, and got '{assignment}'.")
        given[key.strip()] = _value(text.strip())
    return given


def data_flags(
    data: str | None, size: int | None, columns: str | None, given: list[str] | None = None
) -> dict[str, Any]:
    return {"data.path": data, "data.size": size, "data.columns": columns, "data.given": joined(given)}


def window_flags(target: str | None, history: int | None, horizon: int | None) -> dict[str, Any]:
    return {"data.target": target, "data.history": history, "data.horizon": horizon}


def choice(key: str, name: str | None, **own_settings: Any) -> dict[str, Any]:
    """The flag that picks a solver or a correction, and after it the flags that adjust the one picked."""
    return {key: name} | {f"{key}.{setting}": value for setting, value in own_settings.items()}


def joined(repeated: list[str] | None) -> str | None:
    """A flag that is given twice means the same as one list with commas."""
    return ",".join(repeated) if repeated else None


def listed(text: str | None, names: Collection[str] = ()) -> list[str] | None:
    """The items of "1,5,20", as text. The longest run of them that is one of `names` is one item."""
    if text is None:
        return None
    words, items, longest = text.split(","), [], 1 + max((name.count(",") for name in names), default=0)
    while words:
        count = next((count for count in range(longest, 1, -1) if ",".join(words[:count]).strip() in names), 1)
        items.append(",".join(words[:count]).strip())
        words = words[count:]
    return [item for item in items if item]


def _value(text: str) -> Any:
    """A TOML value, or else a bare word or a list with commas."""
    import tomllib

    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return listed(text) if "," in text and not os.path.exists(text) else text  # noqa: PTH110 (Path's may raise)
