import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsrf.data import Dataset, load_data
from dsrf.errors import InputError
from dsrf.kinds import make_scorer
from dsrf.metrics import ScoreSettings, sliced
from dsrf.metrics.sliced import SlicedWasserstein, directions


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def score(scorer, rows):
    return scorer.score([scorer.embed(rows)])


@pytest.fixture(scope="module")
def checkerboard():
    return load_data("checkerboard")


@given(st.integers(1, 30), st.integers(1, 30), st.integers(1, 5))
def test_swd_at_any_counts_equals_that_of_rows_repeated_to_equal_counts(n, m, dimension):
    x, y, axes = normal(n, dimension), normal(m, dimension, seed=1), directions(dimension, 7, 0)
    gaps = np.sort(x.repeat(m, axis=0) @ axes.T, axis=0) - np.sort(y.repeat(n, axis=0) @ axes.T, axis=0)
    assert SlicedWasserstein(y, axes)(x) == pytest.approx(np.sqrt(np.mean(gaps**2)), rel=1e-4)


@pytest.mark.parametrize("dimension", [1, 2, 10])
def test_a_shift_costs_its_length_over_the_root_of_the_dimension(dimension):
    x, shift = normal(300, dimension), normal(dimension, seed=1)
    distance = SlicedWasserstein(x, directions(dimension, 200, 0))(x + shift)
    assert distance == pytest.approx(np.linalg.norm(shift) / np.sqrt(dimension), rel=1e-4)


def test_even_angles_agree_with_many_random_ones(checkerboard):
    x, y = checkerboard.toy.draw(1000, 0), 2 * normal(1000, 2)
    random = normal(8000, 2, seed=2)
    random /= np.linalg.norm(random, axis=1, keepdims=True)
    even = SlicedWasserstein(x, directions(2, 2000, 0))(y)
    assert even == pytest.approx(SlicedWasserstein(x, random)(y), rel=0.01)


def test_projections_beyond_the_memory_limit_give_the_same_distance(monkeypatch):
    x, y, axes = normal(90, 3), normal(100, 3, seed=1), directions(3, 50, 0)
    expected = SlicedWasserstein(y, axes)(x)
    monkeypatch.setattr(sliced, "_STORED_VALUES", 1100)
    monkeypatch.setattr(sliced, "_BLOCK_VALUES", 400)
    assert SlicedWasserstein(y, axes)(x) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", ["checkerboard", "gmm"])
def test_the_floor_and_the_error_predict_what_fresh_draws_score(name):
    data = load_data(name)
    scorers = [make_scorer(data, ScoreSettings(count=600, projections=8), seed=seed) for seed in range(40)]
    scores = [score(scorer, data.toy.draw(400, seed))[0] for seed, scorer in enumerate(scorers)]
    values, errors, floors = np.array([(s.value, s.error, s.floor) for s in scores]).T
    assert floors.mean() == pytest.approx(values.mean(), rel=0.15)
    assert errors.mean() == pytest.approx(values.std(), rel=0.35)


def test_a_tables_floor_predicts_what_new_rows_score():
    settings = ScoreSettings(projections=16)
    scorers = [make_scorer(Dataset.from_array(normal(150, 4, seed=seed)), settings) for seed in range(20)]
    scores = [score(scorer, normal(500, 4, seed=100 + seed))[0] for seed, scorer in enumerate(scorers)]
    assert np.mean([s.floor for s in scores]) == pytest.approx(np.mean([s.value for s in scores]), rel=0.15)


def test_forbidden_share_counts_empty_cells_and_points_off_the_board(checkerboard):
    points = np.array([[-3, -3], [1, 1], [-1, -3], [9, 9]], np.float32)
    swd, share = score(make_scorer(checkerboard, ScoreSettings(count=100)), points)
    assert (swd.metric, share.metric, share.value, share.error) == ("swd", "forbidden_share", 0.5, 0.25)


def test_a_tables_score_does_not_depend_on_its_columns_units():
    reference, samples = normal(200, 3), normal(300, 3, seed=1) + np.array([1, 0, 0])
    reference[:, 2] = samples[:, 2] = 0.1
    plain, scaled = (
        score(make_scorer(Dataset.from_array(reference * units), ScoreSettings(projections=30)), samples * units)[0]
        for units in (1, np.array([1e-4, 1e7, 1]))
    )
    assert scaled.value == pytest.approx(plain.value, rel=1e-3)
    assert plain.value > 3 * plain.floor


def test_replicates_pair_generators_that_share_their_noise(checkerboard):
    scorer = make_scorer(checkerboard, ScoreSettings(count=1000))
    points = 1.3 * checkerboard.toy.draw(1000, 0)
    first, second = scorer.replicates(points), scorer.replicates(1.01 * points)
    assert first.mean() == pytest.approx(scorer.score(np.array_split(points, 7))[0].value)
    assert (second - first).std() < first.std() / 10
    assert (second > first).all()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (normal(9, 3), r"shape \(3,\) and the reference has \(2,\)"),
        (normal(0, 2), "too few"),
        (np.array([[0, 0]] * 8 + [[np.inf, 0]]), "1 of 9 samples hold NaN"),
    ],
)
def test_samples_that_cannot_be_scored_are_refused(checkerboard, rows, message):
    with pytest.raises(InputError, match=message):
        score(make_scorer(checkerboard, ScoreSettings(count=100)), rows)


def test_image_features_are_refused_for_points(checkerboard):
    with pytest.raises(InputError, match="Leave --features out"):
        make_scorer(checkerboard, ScoreSettings(features="fid"))
