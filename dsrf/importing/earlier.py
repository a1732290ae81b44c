"""How releases up to 0.2 read an import, so that repeating the command still goes on with a run that they began."""

import dataclasses

from dsrf.models.model import Model
from dsrf.models.networks import Diffusers, External
from dsrf.models.networks.schedules import Betas
from dsrf.models.spaces import Array, Images, Points
from dsrf.models.spaces.images import USUAL_RANGE


def as_first_read(model: Model) -> Model:
    """`model` with the spec that ignores clipping, a pixel range, and the ends of short or listed schedules."""
    network, space = model.spec.network, model.spec.space
    if isinstance(network, External | Diffusers) and (diffusion := network.diffusion):
        schedule = diffusion.schedule
        if isinstance(schedule, Betas) and isinstance(schedule.curve, tuple):
            schedule = dataclasses.replace(schedule, zero_terminal_snr=False)
        plain = diffusion.as_trained(diffusion.predicts, schedule)
        plain = dataclasses.replace(plain, whole_steps=diffusion.whole_steps, start_signal=0.0)
        network = dataclasses.replace(network, diffusion=plain)
    if isinstance(space, Array | Points):
        space = dataclasses.replace(space, limits=None)
    elif isinstance(space, Images):
        space = dataclasses.replace(space, range=USUAL_RANGE)
    return model.with_spec(network=network, space=space)
