import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch_fidelity import metric_fid, metric_kid, metric_prc

from dsrf.metrics import frechet
from dsrf.metrics.frechet import Frechet, gather
from dsrf.metrics.kid import KernelDistance
from dsrf.metrics.neighbours import precision_and_recall


def features(count, seed, width=80, gain=1.0):
    """Correlated and non-negative, like a network's."""
    mixing = np.random.default_rng(99).standard_normal((width, width)) / np.arange(1, width + 1)[:, None]
    return np.abs(gain * np.random.default_rng(seed).standard_normal((count, width)) @ mixing).astype(np.float32)


@pytest.mark.parametrize(("n", "m"), [(600, 500), (30, 500), (500, 30), (20, 30)])
def test_frechet_matches_torch_fidelity_even_with_singular_covariances(n, m):
    x, y = features(n, 0, gain=1.2), features(m, 1)
    theirs = [metric_fid.fid_features_to_statistics(torch.from_numpy(rows).double()) for rows in (x, y)]
    (expected,) = metric_fid.fid_statistics_to_metric(*theirs, verbose=False).values()
    assert Frechet(gather([y]))(gather([x])) == pytest.approx(expected, rel=1e-5)


def test_frechet_of_a_scaled_and_shifted_copy_has_its_closed_form():
    y = features(300, 0).astype(np.float64)
    y -= y.mean(axis=0)
    assert Frechet(gather([y]))(gather([3 * y + 0.5])) == pytest.approx(80 * 0.25 + 4 * np.trace(np.cov(y.T)))


def test_frechet_against_a_constant_reference_is_the_mean_square():
    x = features(50, 0)
    expected = np.square(x.mean(axis=0)).sum() + x.var(axis=0, ddof=1).sum()
    assert Frechet(gather([np.zeros_like(x)]))(gather([x])) == pytest.approx(expected, rel=1e-5)


def test_the_rough_distance_is_a_close_lower_bound():
    x, distance = features(400, 0, gain=1.3), Frechet(gather([features(400, 1)]))
    exact = distance(gather([x]))
    assert 0.95 * exact < distance.rough(x, [np.arange(400)])[0] <= exact


@given(st.integers(1, 300))
def test_streamed_statistics_ignore_the_batch_size_and_survive_a_large_mean(batch):
    x = features(300, 0, width=5).astype(np.float64) + 1e7
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(frechet, "_BLOCK_ROWS", 64)
        patch.setattr(frechet, "KEPT_ROWS", 50)
        streamed, whole = gather(x[start : start + batch] for start in range(0, 300, batch)), gather([x])
    np.testing.assert_allclose(streamed.mean, x.mean(axis=0), rtol=1e-13)
    np.testing.assert_allclose(streamed.covariance, np.cov(x.T), atol=1e-7)
    np.testing.assert_array_equal(streamed.kept, whole.kept)


def test_the_kept_rows_are_a_fair_sample_of_a_sorted_stream():
    kept = gather([np.linspace(0, 1, 40_000)[:, None]]).kept
    assert len(kept) == frechet.KEPT_ROWS
    assert kept.mean() == pytest.approx(0.5, abs=0.02)


def test_kid_matches_torch_fidelity():
    x, y = features(600, 0, gain=1.2), features(600, 1)
    theirs = metric_kid.kid_features_to_metric(
        torch.from_numpy(x).double(), torch.from_numpy(y).double(), kid_subsets=1, kid_subset_size=600, verbose=False
    )
    assert KernelDistance(y)(x)[0] == pytest.approx(theirs["kernel_inception_distance_mean"], rel=1e-5)


def test_kid_is_unbiased_at_small_unequal_counts():
    values = [KernelDistance(features(30, 2 * seed, 8))(features(12, 2 * seed + 1, 8))[0] for seed in range(400)]
    assert abs(np.mean(values)) < 3 * np.std(values) / 20


def test_kids_error_predicts_its_standard_deviation():
    results = [KernelDistance(features(200, 2 * s, 8))(features(150, 2 * s + 1, 8, gain=1.6)) for s in range(100)]
    values, errors = np.transpose(results)
    assert errors.mean() == pytest.approx(values.std(), rel=0.25)


def test_precision_and_recall_match_torch_fidelity():
    x, y = features(600, 0, 12, gain=0.6), features(550, 1, 12)
    theirs = metric_prc.prc_features_to_metric(torch.from_numpy(x), torch.from_numpy(y), verbose=False)
    precision, recall = precision_and_recall(x, y)
    assert (precision, recall) == pytest.approx((theirs["precision"], theirs["recall"]), abs=0.002)
    assert precision > recall  # A narrow generator.
