"""What an import can say of its own rightness: the parity check where there is a sampler, and else some hints."""

import math
from pathlib import Path

import torch

from dsrf.importing import parity
from dsrf.importing.direction import time_direction_warning
from dsrf.importing.options import ImportSettings
from dsrf.importing.prediction import prediction_warning
from dsrf.importing.schedulers import Scheduler
from dsrf.models.factories import find_function
from dsrf.models.model import Model
from dsrf.models.networks import External
from dsrf.models.spaces import Images, Latents
from dsrf.progress import note, warn
from dsrf.schema.feeds import Feed

_VALUES, _STEPS = 4096, 10
_FAR, _MANY = 0.1, 0.05  # Of the range's width, and of the values.


def check_import(
    model: Model,
    settings: ImportSettings,
    scheduler: Scheduler | None,
    feed: Feed | None,
    device: torch.device | None = None,
) -> None:
    """Refuse a model that does not give its owner's samples. `feed` has real inputs, and `scheduler` is a folder's."""
    feed, doubt = feed or model.spec.dummy_values, None
    if own := _own_samples(model, settings, scheduler, feed):
        parity.check_parity(model, own, device or model.device)
    else:
        note("The import is unchecked: nothing shows that it gives its owner's samples. --parity does that.")
        doubt = prediction_warning(model) or time_direction_warning(model)
    if isinstance(model.spec.network, External):
        doubt = doubt or _range_warning(model, settings, feed)
    if doubt:
        warn(doubt)


def _own_samples(
    model: Model, settings: ImportSettings, scheduler: Scheduler | None, feed: Feed
) -> parity.OwnSamples | None:
    named, steps = settings.parity, settings.parity_steps
    if callable(named):
        return parity.from_function(model, named, getattr(named, "__name__", "the function"), feed, steps)
    if isinstance(named, str) and ":" in named and not Path(named).is_file() and not named.endswith(".npz"):
        return parity.from_function(model, find_function(named, "--parity", "sampler"), named, feed, steps)
    if named not in (None, "none"):
        return parity.from_file(model, Path(named), steps)
    if named or not scheduler:
        return None
    # A flow may be saved beside a diffusion scheduler that it never used.
    is_disowned = not scheduler.is_flow and settings.is_flow
    return None if is_disowned and not prediction_warning(model) else parity.from_scheduler(model, scheduler)


@torch.no_grad()
def _range_warning(model: Model, settings: ImportSettings, feed: Feed) -> str | None:
    space, is_image = model.spec.space, isinstance(model.spec.space, Images | Latents)
    if settings.stretch or not (
        stated := space.autoencoder.range if isinstance(space, Latents) else getattr(space, "range", settings.range)
    ):
        return None
    rows, (low, high) = range(max(4, _VALUES // math.prod(model.shape))), stated
    inputs = model.spec.batch(feed(rows))
    states = model.generator(_STEPS).states(model.noise(0, rows, inputs), inputs)
    if isinstance(space, Latents):
        states = low + (space.pixels(states[:4], rough=False) + 1) * (high - low) / 2
    values = states.flatten() if inputs.mask is None else states[inputs.mask.expand(states.shape)]
    slack, found = _FAR * (high - low), f"from {values.min():.2g} to {values.max():.2g}"
    if (outside := ((values < low - slack) | (values > high + slack)).float().mean()) > _MANY:
        return (
            f"{outside:.0%} of the samples' values lie well outside the data's range, {low:g} to {high:g}: they run "
            f"{found}. Check --range and the other flags. If its own sampler clips each step, give --clip, and if "
            "each picture is then stretched to black and white, give --stretch."
        )
    if is_image and settings.range is None and values.min() > low + 3 * slack:
        return (
            f"The samples run {found}, and are read as pixels from {low:g} to {high:g}, so none is black. "
            "If the network was trained on another range, give it, as in --range 0,1."
        )
    return None
