"""The samples of a diffusers folder's own scheduler, in a few first-order steps that add no noise."""

import inspect
from typing import Any

import torch

from dsrf.errors import InputError
from dsrf.importing.parity.owners import OwnSamples, rows_for
from dsrf.importing.schedulers import Scheduler
from dsrf.models.model import Model
from dsrf.models.networks.adapter import Adapter
from dsrf.models.networks.external import DIT, Diffusers
from dsrf.models.spaces import Latents
from dsrf.schema.inputs import LABEL, Values

_STEPS = 10
_DIT_NULL = 1000  # The pipeline has this label built in.
_LOUD = 1.5  # From ordinary noise, a few samples may never reach the values that get clipped.


@torch.no_grad()
def from_scheduler(model: Model, scheduler: Scheduler) -> OwnSamples:
    """diffusers does all the arithmetic, with the network as its pipelines call it."""
    assert isinstance(model.network, Adapter)
    rows, unet, conventions = range(rows_for(model, 2**12, 2)), model.network.inner, model.network.conventions
    values, noise = model.spec.dummy_values(rows), model.noise(0, rows)
    labels = list(model.spec.tensors(values).values())
    try:
        stepper, times, options = _stepper(scheduler)
    except (AttributeError, TypeError, ValueError, NotImplementedError) as error:
        raise InputError(
            f"diffusers cannot run the scheduler in {scheduler.file} ({error}), so the import cannot be checked "
            "against it. Correct that file, or give --parity none."
        ) from error
    if _is_dit_pipeline(model, scheduler):
        return _from_dit_pipeline(model, stepper, values)
    noise[1::2] *= _LOUD
    y = model.spec.temperature * noise * (float(stepper.sigmas[0]) if scheduler.has_sigmas else 1)
    for time in stepper.timesteps:
        seen = stepper.scale_model_input(y, time) if scheduler.has_sigmas else y
        prediction = unet(seen, time.expand(len(y)), *labels).sample
        low, high = conventions.interval or (-torch.inf, torch.inf)
        if conventions.guidance != 1 and low < time < high:
            nulls = torch.full_like(labels[0], int(*conventions.nulls.values()))
            prediction = torch.lerp(unet(seen, time.expand(len(y)), nulls).sample, prediction, conventions.guidance)
        y = stepper.step(prediction[:, : y.shape[1]], time, y, **options).prev_sample
    steps = len(stepper.timesteps)
    return OwnSamples(f"those of its {scheduler.kind}", y.numpy(), values, noise.numpy(), steps, times)


def _is_dit_pipeline(model: Model, scheduler: Scheduler) -> bool:
    """Whether diffusers' `DiTPipeline` can run this model as it was imported."""
    network, space = model.spec.network, model.spec.space
    if not (
        isinstance(network, Diffusers) and network.kind == DIT and isinstance(space, Latents) and network.conventions
    ):
        return False
    own, is_ddim = network.conventions, not (scheduler.is_flow or scheduler.has_sigmas)
    guides_alike = own.guidance == 1 or (own.guidance > 1 and own.nulls == {LABEL: _DIT_NULL} and not own.interval)
    decodes_alike = space.autoencoder.kind == "AutoencoderKL" and not any(space.autoencoder.shift)
    return is_ddim and guides_alike and decodes_alike and model.spec.temperature == 1


def _from_dit_pipeline(model: Model, stepper: Any, values: Values) -> OwnSamples:
    """The whole pipeline, with its guidance and its decoder."""
    import diffusers

    library: Any = diffusers
    assert isinstance(model.network, Adapter) and isinstance(model.spec.space, Latents)
    pipeline = library.DiTPipeline(model.network.inner, model.spec.space.autoencoder.module.inner, stepper)
    pipeline.set_progress_bar_config(disable=True)
    labels, steps, guidance = values[LABEL].tolist(), len(stepper.timesteps), model.network.conventions.guidance
    pictures = pipeline(labels, guidance, torch.Generator().manual_seed(0), steps, output_type="np").images
    noise = torch.randn(len(labels), *model.shape, generator=torch.Generator().manual_seed(0))
    sample = (255 * pictures).round().astype("uint8")
    return OwnSamples(f"those of its DiTPipeline at guidance {guidance:g}", sample, values, noise.numpy(), steps, ())


def _stepper(scheduler: Scheduler) -> tuple[Any, tuple[float, ...], dict[str, Any]]:
    """A scheduler that is ready to step, the flow's times at its steps if they are not DDIM's, and a step's options."""
    import diffusers

    library: Any = diffusers
    config = dict(scheduler.config)
    if scheduler.is_flow:
        config |= {"use_dynamic_shifting": False, "stochastic_sampling": False}
        flow = library.FlowMatchEulerDiscreteScheduler.from_config(config)
        flow.set_timesteps(_STEPS)
        return flow, tuple((flow.sigmas if flow.config.invert_sigmas else 1 - flow.sigmas).tolist()), {}
    if scheduler.has_sigmas:
        edm = library.EDMEulerScheduler.from_config(config | {"final_sigmas_type": "zero"})
        edm.set_timesteps(_STEPS)
        return edm, tuple((1 / (1 + edm.sigmas)).tolist()), {}
    own = getattr(library, scheduler.kind).from_config(config)
    ddim = library.DDIMScheduler(
        num_train_timesteps=len(own.alphas_cumprod),
        prediction_type=own.config.prediction_type if config.get("predict_epsilon", True) else "sample",
        clip_sample="clip_sample" in inspect.signature(type(own)).parameters and own.config.clip_sample,
        clip_sample_range=own.config.get("clip_sample_range", 1.0),
    )
    ddim.alphas_cumprod = own.alphas_cumprod
    ddim.set_timesteps(min(_STEPS, len(own.alphas_cumprod)))
    return ddim, (), {"use_clipped_model_output": True}
