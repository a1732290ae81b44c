"""The owner's own samples: from a file, or from a function that runs their sampler."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dsrf.data.files import explained_read
from dsrf.errors import InputError
from dsrf.models.factories import running_users_code
from dsrf.models.model import Model
from dsrf.models.spaces import Images, Latents
from dsrf.schema.axes import spelled
from dsrf.schema.feeds import Feed, checked_conditions, whole
from dsrf.schema.inputs import LABEL, Values

MIN_DISTRIBUTION_ROWS = 32
_ASSUMED_STEPS = 25
_MOST_ROWS = 256


@dataclass(frozen=True)
class OwnSamples:
    source: str
    """What messages call them."""
    sample: np.ndarray
    values: Values
    noise: np.ndarray | None
    """The standard normal draws that they came from. A sampler that adds noise of its own has none."""
    steps: int
    times: tuple[float, ...] | None = None
    """The flow's time before each step and after the last, if dsrf ran the sampler and so knows them."""

    def first(self, count: int) -> "OwnSamples":
        values = {name: rows[:count] for name, rows in self.values.items()}
        noise = None if self.noise is None else self.noise[:count]
        return dataclasses.replace(self, sample=self.sample[:count], values=values, noise=noise)


def rows_for(model: Model, values: int, least: int) -> int:
    """Enough rows to hold about so many values."""
    return min(_MOST_ROWS, max(least, values // math.prod(model.shape)))


def from_file(model: Model, file: Path, steps: int | None) -> OwnSamples:
    """An .npz of `sample` and of each input under its name, and perhaps of `noise` and `steps`."""
    if not file.is_file():
        raise InputError(f"--parity names {file}, which does not exist. Give an .npz file, or MODULE:FUNCTION.")
    with explained_read(file, TypeError), np.load(file) as stored:
        arrays = dict(stored)
    spec, inputs = model.spec, [one.schema() for one in model.spec.inputs]
    shapes = {"noise": spelled(model.shape, spec.axes), "sample": spelled(spec.space.row_shape, spec.axes)}
    shapes |= {one.name: spelled(one.shape, one.axes) for one in inputs}
    wanted = ", ".join(f"{name} ({f'N,{shape}'.rstrip(',').replace(',', ', ')})" for name, shape in shapes.items())
    for name in list(shapes)[1:]:
        if name not in arrays or not arrays[name].size or arrays[name].shape[:1] != arrays["sample"].shape[:1]:
            fault = f"has {name} of shape {arrays[name].shape}" if name in arrays else f"has no array {name}"
            raise InputError(f"{file} {fault}. Save {wanted}, and the sampler's number of steps as steps.")
    conditions = {one.name: arrays[one.name] for one in spec.conditions}
    values = checked_conditions(inputs, conditions or None)
    if spec.classes:
        values[LABEL] = arrays[LABEL].astype(np.int64).ravel()
        if (
            values[LABEL].size != len(arrays["sample"])
            or not np.isin(arrays[LABEL], range(len(spec.classes) + 1)).all()
        ):
            raise InputError(
                f"In {file}, label must hold one class's number for each sample, below {len(spec.classes)}."
            )
    steps = steps or (whole("step count", arrays["steps"].ravel()[0], 1) if "steps" in arrays else _ASSUMED_STEPS)
    return _checked(model, OwnSamples(f"those in {file}", arrays["sample"], values, arrays.get("noise"), steps))


def from_function(model: Model, function: Callable[..., Any], name: str, feed: Feed, steps: int | None) -> OwnSamples:
    """It is called as `function(noise, **inputs)` with tensors. If two calls differ, its sampler adds noise."""

    def run(count: int, seed: int) -> OwnSamples:
        values = feed(range(count))
        tensors = {key: rows.clone() for key, rows in model.spec.tensors(values).items()}
        noise = torch.randn(count, *model.spec.state_shape(values), generator=torch.Generator().manual_seed(0))
        with running_users_code(name), torch.random.fork_rng(devices=[]), torch.no_grad():
            torch.manual_seed(seed)
            try:
                sample = torch.as_tensor(function(noise.clone(), **tensors)).detach().cpu()
            except Exception as error:
                call = ", ".join(["noise", *(f"{key}=..." for key in tensors)])
                raise InputError(
                    f"{name}({call}) must return the samples as an array, and raised {error!r}."
                ) from error
        rows = (sample.float() if sample.is_floating_point() else sample).numpy()
        return _checked(model, OwnSamples(f"those of {name}", rows, values, noise.numpy(), steps or _ASSUMED_STEPS))

    first, again = (run(rows_for(model, 2**14, 4), seed) for seed in (1, 2))
    if np.nanmax(np.abs(first.sample.astype(np.float64) - again.sample)) <= 0.02 * np.nanstd(first.sample):
        return first
    return dataclasses.replace(run(rows_for(model, 2**16, 2 * MIN_DISTRIBUTION_ROWS), 3), noise=None)


def _checked(model: Model, own: OwnSamples) -> OwnSamples:
    space, sample = model.spec.space.resized(model.spec.lengths(own.values)), own.sample
    shapes = [space.row_shape]
    if isinstance(space, Images) and sample.dtype.kind == "f":
        shapes = [space.shape, *shapes * bool(sample.max() > 1)]
    elif isinstance(space, Latents) and sample.dtype.kind == "f":
        shapes = [space.shape]
    if sample.shape[1:] not in shapes or sample.dtype.kind not in "fiub":
        images = f"uint8 images of shape {space.row_shape}, or the network's own states of shape {space.shape}"
        raise InputError(
            f"The samples to compare with, {own.source}, are {sample.dtype} of shape {sample.shape}. "
            f"Give {images if isinstance(space, Images | Latents) else f'rows of shape {space.row_shape}'}."
        )
    if own.noise is not None and own.noise.shape != (len(sample), *space.shape):
        raise InputError(
            f"The noise behind {own.source} has shape {own.noise.shape}. Give one of shape {space.shape} for each "
            f"of the {len(sample)} samples."
        )
    if isinstance(space, Images) and space.stretched and sample.dtype.kind == "f" and sample.shape[1:] == space.shape:
        return dataclasses.replace(own, sample=space.decode(torch.from_numpy(sample).float()).numpy())
    return own
