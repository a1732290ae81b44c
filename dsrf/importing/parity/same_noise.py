"""Comparing with a sampler that adds no noise, sample by sample.

dsrf first replays the usual samplers at the owner's step count, since one of them mostly is the owner's. If none
matches, the gap may be as large as those samplers' own error, which an accurate solution shows.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from dsrf.errors import InputError
from dsrf.importing.parity.measure import CHECK_THE_FLAGS, Measure, Solve, solving
from dsrf.importing.parity.owners import OwnSamples, rows_for
from dsrf.models.inputs import Context
from dsrf.models.model import Model
from dsrf.models.networks.adapter import Adapter
from dsrf.models.networks.ddim import Ddim
from dsrf.models.networks.schedules import Betas
from dsrf.models.spaces import Array, Points
from dsrf.models.spaces.images import USUAL_RANGE
from dsrf.ode import Midpoint
from dsrf.progress import note

# These three are in units of the samples' std.
_ROUNDING = 0.02  # It leaves room for an owner who samples in 16 bits.
_OWN_ROUNDING = 0.002
_MOST_ALLOWED = 0.35

_SOLVER_MARGIN = 1.25
_OTHER_SCALE = 0.25  # As a logarithm. On normal data, another solver's error looks like a smaller change of scale.
_MOST_STEPS, _ACCURATE_STEPS, _SECANT_STEPS = 100, 32, 4


def compare_samples(model: Model, own: OwnSamples) -> None:
    own = own.first(rows_for(model, 2**14, 4))
    assert own.noise is not None
    measure, noise = Measure(model, own), torch.from_numpy(own.noise).float()
    allowed = _ROUNDING if own.times is None or own.sample.dtype == np.uint8 else _OWN_ROUNDING

    def finding(gap: float) -> str:
        return f"From the same noise, {len(noise)} samples differ from {own.source} by {gap:.2%} of their std (RMS)"

    gap, nearest = _nearest(measure, _replays(model.network, own), noise, _OWN_ROUNDING)
    if gap > _OWN_ROUNDING and (advice := _clipping_advice(model, own, min(allowed, gap / 4))):
        raise InputError(f"{finding(gap)}, so the model was not imported. {advice}")
    if gap <= allowed:
        return note(f"The parity check passed. {finding(gap)}, in {own.steps} steps.")
    if own.times is None and (advice := _scale_advice(model, own, min(allowed, gap / 4))):
        raise InputError(f"{finding(gap)}, so the model was not imported. {advice}")
    if own.times is not None:
        raise InputError(
            f"{finding(gap)} in the same {own.steps} steps, so the model was not imported. Leave out the flags that "
            "contradict its scheduler. If the scheduler is what is wrong, give --parity none."
        )
    accurate = measure.ours(solving(model, Midpoint(_ACCURATE_STEPS)), noise)
    error, gap = measure.gap(nearest, accurate), min(gap, measure.gap(accurate, measure.theirs))
    allowed = min(_MOST_ALLOWED, allowed + _SOLVER_MARGIN * error)
    if gap > allowed:
        raise InputError(
            f"{finding(gap)}, and the error of a solver with {own.steps} steps explains {allowed:.2%}, so the model "
            f"was not imported. {CHECK_THE_FLAGS} If it takes fewer steps, give --parity-steps. The noise must be "
            "standard normal, as it is before any temperature."
        )
    return note(
        f"The parity check passed. {finding(gap)}, and the error of a solver with {own.steps} steps explains "
        f"{allowed:.2%}. A smaller mistake would not show; with more steps it would."
    )


def _nearest(measure: Measure, solves: Iterator[Solve], noise: Tensor, enough: float) -> tuple[float, np.ndarray]:
    """The least gap to the owner's samples, and the samples that have it. One within `enough` ends the search."""
    found = []
    for solve in solves:
        ours = measure.ours(solve, noise)
        found.append((measure.gap(ours, measure.theirs), ours))
        if found[-1][0] <= enough:
            break
    return min(found, key=lambda one: one[0])


def _replays(network: nn.Module, own: OwnSamples) -> Iterator[Solve]:
    steps = min(own.steps, _MOST_STEPS)
    uniform = np.linspace(0, 1, steps + 1).tolist()
    if isinstance(network, Adapter) and network.diffusion and isinstance(network.diffusion.settings.schedule, Betas):
        if own.times is not None:
            yield from (_euler(Ddim(network, steps, follows_clip=follows), uniform) for follows in (True, False))
            return
        for follows_clip in (False, True)[: 1 + bool(network.diffusion.settings.clip)]:
            yield from (_euler(Ddim(network, steps, trailing, follows_clip), uniform) for trailing in (False, True))
    yield _euler(network, own.times or uniform)
    if own.times is None and not getattr(network, "diffusion", None):  # The grid of many speech decoders.
        yield _euler(network, (1 - np.cos(np.multiply(uniform, np.pi / 2))).tolist())


def _euler(velocity: nn.Module, times: Sequence[float]) -> Solve:
    def solve(x: Tensor, context: Context) -> Tensor:
        x = (1 - times[0]) * x
        for now, later in pairwise(times):
            x = x + (later - now) * velocity(x.new_full((len(x),), now), x, context)
        return x

    return solve


def _clipping_advice(model: Model, own: OwnSamples, allowed: float) -> str | None:
    """Clipping may change less than a solver's error does, so the other choice is tried on its own."""
    network, few = model.network, own.first(rows_for(model, 2**12, 2))
    if not isinstance(network, Adapter) or not network.diffusion or few.noise is None:
        return None
    settings, space = network.diffusion.settings, model.spec.space
    limits = None if settings.clip else getattr(space, "range", USUAL_RANGE)
    space = replace(space, limits=limits) if isinstance(space, Array | Points) else space
    other = Model(replace(model.spec, space=space), network.read_as(settings.clipped(limits)))
    noise = torch.from_numpy(few.noise).float()

    def matches(one: Model) -> bool:
        return _nearest(Measure(one, few), _replays(one.network, few), noise, allowed)[0] <= allowed

    if not matches(other) or matches(model):
        return None
    if limits:
        return f"They match if the predicted data is clipped at each step. Give --clip {limits[0]:g},{limits[1]:g}."
    return "They match if nothing is clipped. Give --clip none."


def _scale_advice(model: Model, own: OwnSamples, allowed: float) -> str | None:
    """A wrong temperature or guidance may hide in a solver's error too. The secant method looks for the right one."""
    few, network = own.first(rows_for(model, 2**12, 2)), model.network
    measure, noise = Measure(model, few), torch.as_tensor(few.noise).float()

    variants: dict[str, tuple[float, Callable[[float], Model]]] = {
        "temperature": (model.spec.temperature, lambda value: model.with_spec(temperature=value))
    }
    if isinstance(network, Adapter) and network.conventions.nulls:
        variants["guidance"] = network.conventions.guidance, model.guided
    for at, replay in enumerate(_replays(network, few)):
        ours = measure.ours(replay, noise)
        for flag, (stated, variant) in variants.items():
            before, value = (stated, ours), 0.8 * (stated or 1)
            for _ in range(_SECANT_STEPS):
                changed = variant(value)
                rows = Measure(changed, few).ours(list(_replays(changed.network, few))[at], noise)
                if measure.gap(rows, measure.theirs) <= allowed:
                    is_far = abs(np.log(value / (stated or 1))) > _OTHER_SCALE
                    return f"They match with --{flag} {value:.2g}. Give your sampler's own." if is_far else None
                slope = (rows - before[1]) / (value - before[0] or 1)
                step = float((slope * (measure.theirs - rows)).sum() / (np.square(slope).sum() or 1))
                before, value = (value, rows), value + step
                left = measure.gap(rows + step * slope, measure.theirs)
                if not (value > 0 and left < measure.gap(ours, measure.theirs) / 2):
                    break
    return None
