import json

import numpy as np
import pytest
from scipy.spatial import KDTree

from dsrf.metrics import novelty

UNITS = np.array([1e-3, 1, 1e5, 10])


def table(count, seed):
    return (UNITS * np.random.default_rng(seed).standard_normal((count, 4))).astype(np.float32)


def test_new_rows_pass_and_their_distances_match_a_kd_tree():
    training, samples = table(5000, 0), table(400, 1)
    result = json.loads(json.dumps(novelty(samples, training, table(300, 2))))
    scale = training.std(axis=0)
    expected = np.median(KDTree(training / scale).query(samples / scale)[0])
    assert result["sample_distance"] == pytest.approx(expected, rel=1e-4)
    assert not result["copies"]


@pytest.mark.parametrize("copied", [100, 400])
def test_slightly_altered_copies_are_caught_even_as_a_minority(copied):
    training, samples = table(3000, 0), table(400, 1)
    samples[:copied] = training[-copied:] + 0.01 * table(copied, 3)
    assert novelty(samples, training, table(300, 2))["copies"]


def test_repeats_that_real_rows_also_have_are_not_copies():
    samples, training, held_out = np.random.default_rng(0).integers(3, size=(3, 300, 2))
    result = novelty(samples, training, held_out)
    assert (result["sample_distance"], result["copies"]) == (0, False)


def test_copied_images_are_at_distance_zero():
    training, held_out = np.random.default_rng(0).integers(256, size=(2, 60, 8, 8, 3), dtype=np.uint8)
    result = novelty(training[:30], training, held_out)
    assert (result["sample_distance"], result["copies"]) == (0, True)
