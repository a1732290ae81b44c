"""The base model's accurately solved samples, which stand in for the data in a run that has none."""

import numpy as np

from dsrf.data import Dataset
from dsrf.errors import DsrfError
from dsrf.models.model import Model
from dsrf.models.spaces import Array, Chunks
from dsrf.ode import RK45, Midpoint
from dsrf.pairs.maker import PairMaker
from dsrf.pairs.settings import PairSettings
from dsrf.pipeline.results import Results
from dsrf.planning.config import Config
from dsrf.progress import Task
from dsrf.schema.channels import guess_channels
from dsrf.seeds import derive_seed

NAME = "the base model's samples"
PASSES_PER_SAMPLE, PASSES_PER_MATCHED_SAMPLE = 60, 24

_ACCURATE = RK45(rtol=1e-4, atol=1e-4)
_STUDIED_ROWS = 256


def own_samples(results: Results, config: Config, model: Model, purpose: str) -> Dataset:
    """From noise that nothing else uses, to compare with as a distribution."""
    settings = PairSettings(
        _ACCURATE, None, batch_size=config.pairs.batch_size, guidance=config.pairs.guidance, any_class=0.0
    )
    seed = (
        derive_seed(config.seed, "reference") if purpose == "scores" else derive_seed(config.seed, "reference", purpose)
    )
    return _solved(results, PairMaker(model, settings, seed), min(config.eval.count, config.eval.reference_count))


def matched_samples(
    results: Results,
    config: Config,
    model: Model,
    given: Dataset | None,
    order: np.ndarray | None,
    seed: int,
    count: int,
) -> Dataset:
    """From the noise of `seed` and any conditions of `given` in `order`, to compare with sample by sample."""
    solver = Midpoint(PASSES_PER_MATCHED_SAMPLE // 2)
    settings = PairSettings(
        solver, None, batch_size=config.pairs.batch_size, guidance=config.pairs.guidance, any_class=0.0
    )
    samples = _solved(results, PairMaker(model, settings, seed, given, order, noise_seed=seed), count)
    if len(samples) < count:
        raise DsrfError("Some of the base model's samples are not finite. Check it with `dsrf sample --model base`.")
    return samples


def _solved(results: Results, maker: PairMaker, count: int) -> Dataset:
    def solve() -> np.ndarray:
        with Task("Solving the reference", count, "samples") as task:
            parts = []
            for rows, tally in maker.endpoints(range(count)):
                parts.append(rows)
                task.advance(tally.stop - tally.start)
            return np.concatenate(parts)

    rows = results.get_array({**maker.origin, "count": count}, solve)
    if isinstance(maker.model.spec.space, Array | Chunks):
        return Dataset.of_arrays(rows, guess_channels(rows[:_STUDIED_ROWS]), NAME)
    return Dataset.from_array(rows, NAME)
