import numpy as np
import pytest
from scipy.signal import lfilter

from dsrf.data import Dataset
from dsrf.kinds import make_scorer
from dsrf.metrics import ScoreSettings
from dsrf.metrics.paired import PairedScorer

SETTINGS = ScoreSettings(projections=64)


def scores(scorer, rows):
    return {score.metric: score.value for score in scorer.score([scorer.embed(rows.astype(np.float32))])}


def series(seed, correlation, scales):
    """Stationary, with this correlation between neighbours."""
    noise = np.random.default_rng(seed).standard_normal((500, 140, 2))
    return (lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], noise, axis=1)[:, 100:] * scales).astype(
        np.float32
    )


def test_the_errors_are_those_of_the_worst_channel_however_small_its_units():
    scorer = make_scorer(Dataset.of_arrays(series(0, 0.9, (1e-3, 100)), "last", "real"), SETTINGS)
    alike, wide, rough = (
        scores(scorer, series(1, *how)) for how in ((0.9, (1e-3, 100)), (0.9, (1.5e-3, 100)), (0.6, (1e-3, 100)))
    )
    assert alike["spread_error"] < 0.06 and alike["correlation_error"] < 0.02
    assert wide["spread_error"] == pytest.approx(0.5, abs=0.08) and wide["swd"] > 2 * alike["swd"]
    assert rough["correlation_error"] == pytest.approx(0.3, abs=0.02)


def test_ignoring_the_condition_and_giving_its_mean_both_score_as_the_closed_form_says():
    """For y = 0.8 c + 0.6 z, each expected distance is that of a normal variable: its deviation times sqrt(2 / pi)."""
    random, unit = np.random.default_rng(0), (2 / np.pi) ** 0.5
    given = random.standard_normal((4000, 1))
    real = Dataset.from_array(0.8 * given + 0.6 * random.standard_normal(given.shape))
    scorer, mean = PairedScorer(real, make_scorer(real, SETTINGS), 0), 0.8 * given.repeat(2, axis=0)
    noise = random.standard_normal(mean.shape)
    true, blind, flat = (scores(scorer, rows) for rows in (mean + 0.6 * noise, noise, mean))
    energies = [found["energy_score"] for found in (true, blind, flat)]
    assert energies == pytest.approx([0.6 * unit / 2**0.5, unit / 2**0.5, 0.6 * unit], rel=0.05)
    assert (true["condition_use"], blind["condition_use"]) == pytest.approx((0.4, 0), abs=0.03)
    assert (true["spread_ratio"], flat["spread_ratio"]) == pytest.approx((1, 0), abs=0.04)
