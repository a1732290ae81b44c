import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from dsrf.data import Dataset, load_data
from dsrf.errors import InputError
from dsrf.kinds import make_scorer
from dsrf.metrics import ScoreSettings
from dsrf.progress import Message, Progress, reporting_to


def images(count, seed=0, shape=(4, 4, 1), top=256):
    return np.random.default_rng(seed).integers(top, size=(count, *shape), dtype=np.uint8)


def run(reference, samples, **settings):
    """The scores, whether the reference was embedded, and the warnings."""
    events = []
    with reporting_to(events.append):
        scorer = make_scorer(Dataset.from_array(reference), ScoreSettings(**settings))
        scores = scorer.score([scorer.embed(samples)])
    embedded = any(isinstance(event, Progress) for event in events)
    return scores, embedded, [event.text for event in events if isinstance(event, Message)]


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("DSRF_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_the_reference_scores_zero_against_itself_under_names_that_give_the_extractor():
    scores, _, warnings = run(images(101), images(101))
    assert [s.metric for s in scores] == ["frechet_pixels", "kid_pixels", "precision_pixels", "recall_pixels"]
    assert (scores[0].value, scores[2].value, scores[3].value) == pytest.approx((0, 1, 1), abs=1e-9)
    assert not warnings


def test_the_floor_and_the_error_predict_fresh_draws():
    scorer = make_scorer(Dataset.from_array(images(600, shape=(6, 6, 1))), ScoreSettings())
    real = [scorer.score([scorer.embed(images(200, seed, (6, 6, 1)))])[0] for seed in range(1, 9)]
    dark = [scorer.score([scorer.embed(images(200, seed, (6, 6, 1), top=200))])[0] for seed in range(1, 31)]
    assert real[0].floor == pytest.approx(np.mean([s.value for s in real]), rel=0.15)
    assert np.mean([s.error for s in dark]) == pytest.approx(np.std([s.value for s in dark]), rel=0.35)


def test_replicates_centre_on_the_score():
    scorer = make_scorer(Dataset.from_array(images(100)), ScoreSettings())
    features = scorer.embed(images(80, 1))
    assert scorer.replicates(features, 5).mean() == pytest.approx(scorer.score([features])[0].value)


def test_fewer_images_than_features_brings_a_warning():
    _, _, (warning,) = run(images(100), images(10, 1))
    assert "biased" in warning and "kid_pixels" in warning


def test_the_smallest_counts_score_without_a_floor():
    scores, _, _ = run(images(4), images(4, 1))
    assert np.isfinite([(s.value, s.error) for s in scores]).all()
    assert scores[0].floor is None


def test_statistics_are_cached_under_all_that_shaped_them():
    samples = images(40, 1)
    first, embedded, _ = run(images(50), samples)
    assert embedded
    assert run(images(50), samples)[:2] == (first, False)
    assert run(images(50, seed=2), samples)[1]
    assert run(images(50), samples, reference_count=30)[1]


def test_a_damaged_cache_is_made_again(cache):
    first, _, _ = run(images(50), images(40, 1))
    (path,) = cache.rglob("*.safetensors")
    path.write_bytes(path.read_bytes()[:-9])
    assert run(images(50), images(40, 1))[:2] == (first, True)


def test_a_cache_that_cannot_be_written_costs_only_a_warning(cache):
    cache.write_text("a file in the folder's place")
    _, _, (warning,) = run(images(50), images(40, 1))
    assert "DSRF_CACHE" in warning


def test_a_capped_reference_is_drawn_from_all_of_a_sorted_dataset():
    both = np.concatenate([images(500, top=50), 255 - images(500, 1, top=50)])
    assert run(both, both, reference_count=300)[0][0].value < 0.5


def test_float_images_are_refused():
    with pytest.raises(InputError, match="uint8"):
        run(images(20), images(20) / 255)


def test_real_images_score_near_the_floor_and_worse_with_blur(shared_data):
    rows = load_data(shared_data / "cifar10_train_20k.npz")[:2000][:, 12:20, 12:20]
    scorer = make_scorer(Dataset.from_array(rows[:1000]), ScoreSettings())
    blurred = (gaussian_filter(rows[1000:], (0, sigma, sigma, 0)) for sigma in (0, 1, 2))
    clean, soft, softer = (scorer.score([scorer.embed(batch)])[0] for batch in blurred)
    assert clean.value < 1.5 * clean.floor < soft.value < softer.value
