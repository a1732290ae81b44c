"""Comparing with a sampler that adds noise of its own, whose samples can match only in their distribution."""

import numpy as np
import torch
from scipy.stats import wasserstein_distance

from dsrf.errors import InputError
from dsrf.importing.parity.measure import CHECK_THE_FLAGS, Measure, Solve, solving
from dsrf.importing.parity.owners import MIN_DISTRIBUTION_ROWS, OwnSamples, rows_for
from dsrf.models.model import Model
from dsrf.ode import Euler, Midpoint
from dsrf.progress import note

# A network that is not exact gives one distribution as a flow and another with noise added, so both leave room.
_DISTANCE_TOLERANCE, _VALUES_TOLERANCE = 0.15, 0.15
_RESAMPLES, _STANDARD_ERRORS = 32, 3
_QUICK, _CAREFUL = Midpoint(10), Euler(50)


def compare_distributions(model: Model, own: OwnSamples) -> None:
    """dsrf draws two samples for each of the owner's, with the same inputs. The three should be interchangeable."""
    if len(own.sample) < MIN_DISTRIBUTION_ROWS:
        raise InputError(
            f"With no noise beside them, {own.source} are compared as a distribution, and {len(own.sample)} are too "
            f"few for that. Give at least {MIN_DISTRIBUTION_ROWS}, or add the noise that a deterministic sampler used."
        )
    own = own.first(rows_for(model, 2**16, 2 * MIN_DISTRIBUTION_ROWS))
    try:
        _compare(model, own, solving(model, _QUICK))
    except InputError:
        # Where a clipped prediction jumps at the path's end, a few midpoint steps leave noise that is no flag's fault.
        _compare(model, own, solving(model, _CAREFUL))


def _compare(model: Model, own: OwnSamples, solve: Solve) -> None:
    measure, count = Measure(model, own), len(own.sample)
    noises = torch.randn(2, count, *model.spec.state_shape(own.values), generator=torch.Generator().manual_seed(7))
    first, second = (measure.ours(solve, noise) for noise in noises)
    if not np.isfinite([first, second]).all():
        raise InputError(f"Its samples are not finite, so the model was not imported. {CHECK_THE_FLAGS}")

    # Medians, since a rare sample that runs away would decide a mean.
    across = np.sqrt((measure.row_squares(first, measure.theirs) + measure.row_squares(second, measure.theirs)) / 2)
    within = np.sqrt(measure.row_squares(first, second)) + 1e-12
    resamples = np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))
    ratio = np.median(across) / np.median(within)
    error = np.std(np.log(np.median(across[resamples], axis=1) / np.median(within[resamples], axis=1)))
    shift, by_chance = _values_gap(measure, first, measure.theirs), _values_gap(measure, first, second)

    finding = (
        f"As a distribution, over {count} samples: {own.source} lie {ratio:.2f} times as far from dsrf's as those do "
        f"from each other, and their values differ by {shift:.2f} std, where chance gives {by_chance:.2f}"
    )
    if (limits := measure.unheeded_limits(first)) and getattr(model.network, "diffusion", None):
        raise InputError(
            f"The values of {own.source} pile up at the ends of their range, {limits[0]:.3g} to {limits[1]:.3g}, and "
            "dsrf's run past, so the model was not imported. Give --clip with the limits that your sampler has."
        )
    is_near = abs(np.log(ratio)) <= np.log1p(_DISTANCE_TOLERANCE) + _STANDARD_ERRORS * error
    if not (is_near and shift <= _VALUES_TOLERANCE + 2 * min(by_chance, _VALUES_TOLERANCE)):
        raise InputError(
            f"{finding}, so the model was not imported. {CHECK_THE_FLAGS} If they are right, the network relies on "
            "the noise that its sampler adds: compare with a sampler that adds none, such as DDIM."
        )
    note(f"The parity check passed. {finding}. A sampler that adds no noise would make a sharper check.")


def _values_gap(measure: Measure, first: np.ndarray, second: np.ndarray) -> float:
    """The Wasserstein distance between each channel's values, as an RMS over the channels by their sizes."""
    pairs = [pair for pair in zip(measure.channels(first), measure.channels(second), strict=True) if pair[0].size]
    gaps = [wasserstein_distance(*pair) ** 2 for pair in pairs]
    return float(np.sqrt(np.average(gaps, weights=[one.size for one, _ in pairs])))
