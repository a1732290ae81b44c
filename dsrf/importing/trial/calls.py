"""Trials of the forward pass."""

import dataclasses

import torch
from torch import Tensor

from dsrf.errors import InputError
from dsrf.importing.imported import Imported
from dsrf.importing.trial.probe import Probe, agree, probe
from dsrf.models.model import Model
from dsrf.models.networks.adapter import Adapter
from dsrf.models.networks.schedules import Betas
from dsrf.models.spaces import Images
from dsrf.progress import note, warn

_CONVENTION = (
    "dsrf passes a float32 time of shape (batch,), a state of shape (batch, *shape) and any class or conditions, and "
    "expects a tensor like the state. Check --shape and --call, or wrap the network in a module that is called so. "
    "For a diffusion model, give --predicts, and a --schedule with as many steps as it was trained on."
)


def adapt_to_whole_steps(imported: Imported) -> Imported:
    """Round the step for a diffusion network that looks it up in a table, or drops its fraction."""
    if not isinstance(imported.network, Adapter) or imported.network.diffusion is None:
        return imported
    diffusion = imported.network.diffusion.settings
    if not isinstance(diffusion.schedule, Betas) or diffusion.schedule.step_scale != 1:
        return imported
    model, middle = imported.model(), diffusion.schedule.steps // 2 - 1
    _, x, context = probe(model)

    def predict(step: float) -> Tensor | None:
        try:
            return model.network.predict(torch.full((len(x),), step), x, context)  # type: ignore[operator]
        except Exception:
            return None

    between = predict(middle + 0.4)
    if (at_step := predict(middle)) is None or (between is not None and not torch.equal(between, at_step)):
        return imported
    note("The network takes only whole steps, so each time is rounded to the nearest.")
    return imported.read_with(diffusion=dataclasses.replace(diffusion, whole_steps=True))


def try_calls(model: Model) -> None:
    """Raise an `InputError` unless the model gives a finite velocity of the right shape at both ends of its time."""
    if broken := [name for name, tensor in model.network.named_parameters() if not tensor.isfinite().all()]:
        raise InputError(f"The weights hold NaN or infinity, first in {broken[0]}. Take an earlier checkpoint.")
    rows = probe(model, (0.0, 0.5, 1.0))
    for time, row in zip(rows.t.tolist(), _velocity(model, rows), strict=True):
        if not row.isfinite().all():
            raise InputError(
                f"The network's output is not finite at t = {time:g}, where 0 is the noise and 1 the data. If it takes "
                "the time's logarithm or divides by it, wrap it in a module that clamps the time, and use --factory."
            )
    if isinstance(model.spec.space, Images) and model.shape[0] not in (1, 3):
        warn(
            f"Samples of {model.shape[0]} channels will be read as pixels and rounded to 8 bits. Check that "
            "--shape has the channels first. For latents or fields, import it again with --set data.kind=array."
        )


def try_rows(model: Model) -> None:
    """Raise an `InputError` unless a row's velocity depends on that row's time and state, and on nothing else."""
    rows = probe(model)
    if not agree(_velocity(model, rows), _velocity(model, rows)):
        raise InputError(
            "The network gives two answers to the same input, so its paths cannot be solved. It draws random numbers "
            "or changes itself even after eval(). Pass training=self.training to each functional dropout, and keep "
            "noise and counters out of its forward pass."
        )
    if _same_alone(model, rows):
        return
    if _same_alone(model, rows._replace(t=torch.full_like(rows.t, 0.5))):
        raise InputError(
            "The network uses one time for the whole batch, but training and adaptive solvers give each row its own. "
            "Remove the t[0], t.mean() or the like from its forward pass: the time has shape (batch,)."
        )
    raise InputError(
        "The rows of a batch affect each other, so a sample would depend on its neighbours. Look for a batch "
        "normalisation without running statistics, a mean or a maximum over the whole tensor, or an attention layer "
        "that lacks batch_first=True."
    )


def _same_alone(model: Model, rows: Probe) -> bool:
    together = _velocity(model, rows)
    # Each row is doubled first, since a network that fails on a batch of one may do so for mixing its rows.
    for copies in (2, 1):
        for index in range(len(rows.t)):
            alone = together.clone()
            alone[index] = _velocity(model, rows.take([index] * copies))[0]
            if not agree(together, alone):
                return False
    return True


def _velocity(model: Model, rows: Probe) -> Tensor:
    try:
        return model(*rows)
    except InputError:
        raise
    except Exception as error:
        inputs = "".join(f", {one.name} as {one.schema().describe()}" for one in model.spec.conditions)
        raise InputError(
            f"Called with a time of shape {tuple(rows.t.shape)} and a state of shape {tuple(rows.x.shape)}{inputs}, "
            f"the network raised {error!r}. {_CONVENTION}"
        ) from error
