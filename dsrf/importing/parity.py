"""The parity check: from the same noise and inputs, an imported model must give its owner's samples."""

from pathlib import Path

import numpy as np
import torch

from dsrf.data.files import explained_read
from dsrf.errors import InputError
from dsrf.models.model import Model
from dsrf.progress import note
from dsrf.schema.feeds import whole
from dsrf.workers import split

TOLERANCE = 0.02
"""The largest gap that passes, as a share of the range of the owner's samples."""


@torch.no_grad()
def check_parity(model: Model, file: Path) -> float:
    """Return the largest gap to the samples in `file`, or refuse the import if it is past the tolerance.

    The file is an .npz of `noise`, `sample`, the sampler's `steps`, and each input under its name.
    """
    arrays = _read(model, file)
    noise, theirs, steps = arrays["noise"], arrays["sample"], whole("step count", arrays["steps"].ravel()[0], 1)
    given = {one.name: arrays[one.name] for one in model.spec.inputs}
    parts = []
    for rows in split(range(len(noise)), model.batch_size):
        values = {name: found[rows.start : rows.stop] for name, found in given.items()}
        start = torch.from_numpy(noise[rows.start : rows.stop]).float()
        parts.append(model.generator(steps)(start, model.spec.tensors(values)).numpy())
    gaps, extent = np.abs(np.concatenate(parts).astype(np.float64) - theirs), float(theirs.max()) - float(theirs.min())
    gap = float(gaps.max() / (extent or 1))
    finding = f"In {steps} steps from the same noise, the samples differ from those in {file} by up to {gaps.max():.3g}"
    if not gap <= TOLERANCE:
        raise InputError(
            f"{finding}, which is {gap:.1%} of their range, so the model was not imported. Check the import's flags, "
            "and that the file's samples are in the data's own units and come from a sampler that adds no noise."
        )
    note(f"The parity check passed. {finding}, which is {gap:.3%} of their range.")
    return gap


def _read(model: Model, file: Path) -> dict[str, np.ndarray]:
    if not file.is_file():
        raise InputError(f"--parity names {file}, which does not exist. Check the path.")
    with explained_read(file, TypeError), np.load(file) as stored:
        arrays = dict(stored)
    shapes = {"noise": model.shape, "sample": model.spec.space.row_shape}
    shapes |= {one.name: one.codec.row_shape for one in model.spec.inputs}
    wanted = ", ".join(f"{name} (N, {', '.join(map(str, shape))})" for name, shape in shapes.items())
    for name in (*shapes, "steps"):
        found = arrays.get(name)
        if found is None or not found.size or (name in shapes and found.shape != (len(arrays["noise"]), *shapes[name])):
            fault = f"has no array {name}" if found is None else f"has {name} of shape {found.shape}"
            raise InputError(f"{file} {fault}. Save {wanted}, and the sampler's number of steps as steps.")
    if frames := [
        one.name for one in model.spec.inputs if one.schema().is_image and arrays[one.name].dtype != np.uint8
    ]:
        raise InputError(f"{file} has {frames[0]} as {arrays[frames[0]].dtype}. Save images as uint8.")
    return arrays
