"""A first call of an imported network, so that a wrong setting shows now and not in the middle of a run."""

import torch
from torch import Tensor

from dsrf.errors import InputError
from dsrf.models.model import Model
from dsrf.models.spaces import Images
from dsrf.progress import warn

_CONVENTION = (
    "dsrf passes the time with shape (batch,) and the state with shape (batch, *shape), and expects a tensor like the "
    "state. Check --shape and --call, or wrap the network in a module that is called so."
)


def try_out(model: Model) -> None:
    """Raise an `InputError` unless the model gives a finite velocity of the right shape at both ends of its time."""
    if broken := [name for name, tensor in model.network.named_parameters() if not tensor.isfinite().all()]:
        raise InputError(f"The weights hold NaN or infinity, first in {broken[0]}. Take an earlier checkpoint.")
    times = torch.tensor([0.0, 0.5, 1.0])
    if model.shape == times.shape:  # Equal sizes would let a misplaced time broadcast unnoticed.
        times = times[::2]
    velocity = _velocity(model, times, model.noise(0, range(len(times))))
    for time, row in zip(times.tolist(), velocity, strict=True):
        if not row.isfinite().all():
            raise InputError(
                f"The network's output is not finite at t = {time:g}, where 0 is the noise and 1 the data. If it takes "
                "the time's logarithm or divides by it, wrap it in a module that clamps the time, and use --factory."
            )
    if isinstance(model.spec.space, Images) and model.shape[0] not in (1, 3):
        warn(
            f"Samples of {model.shape[0]} channels will be read as pixels in [-1, 1] and rounded to 8 bits. Check that "
            "--shape has the channels first. For latents, flatten them in the factory's module and give --shape D."
        )


def _velocity(model: Model, t: Tensor, x: Tensor) -> Tensor:
    called = f"Called with a time of shape {tuple(t.shape)} and a state of shape {tuple(x.shape)}, the network"
    try:
        velocity = model(t, x)
    except Exception as error:
        raise InputError(f"{called} raised {error!r}. {_CONVENTION}") from error
    if velocity.shape != x.shape:
        raise InputError(f"{called} returned shape {tuple(velocity.shape)}. {_CONVENTION}")
    return velocity
