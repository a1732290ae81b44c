"""Each stage must make one step better. The data is three clusters, so a sample is plainly right or wrong."""

import numpy as np
import pytest

import dsrf

CENTRES = np.array([[-4, 0], [4, 0], [0, 6]])
STAGE = {"iters": 600, "batch_size": 128, "lr": 1e-2, "schedule": "cosine", "ema": 0.9}
SETTINGS = {"network.width": 48, "train": STAGE, "reflow": STAGE, "pairs.count": 12000, "pairs.batch_size": 1000}
SETTINGS |= {"pairs.correction": "none", "pairs.solver": "midpoint", "train.conditional": True, "pairs.any_class": 0.5}


def shares(rows):
    """The share of `rows` in each cluster."""
    return (np.linalg.norm(rows[:, None] - CENTRES, axis=2) < 1.5).mean(axis=0)


@pytest.fixture(scope="module")
def clusters(tmp_path_factory):
    path, labels = tmp_path_factory.mktemp("clusters") / "clusters.npz", np.arange(900) % 3
    np.savez(path, points=CENTRES[labels] + 0.3 * np.random.default_rng(0).normal(size=(900, 2)), labels=labels)
    return path


@pytest.fixture(scope="module")
def run(tiny, clusters):
    run = dsrf.Run(clusters.parent / "run", "cpu")
    dsrf.train(run, tiny, {**SETTINGS, "data.path": str(clusters), "train.label_dropout": 0.5})
    dsrf.generate_pairs(run)
    return run


@pytest.mark.parametrize("distill", [False, True])
def test_retraining_brings_one_step_into_the_clusters_for_each_class_and_for_any(run, distill):
    model = dsrf.load_model(dsrf.reflow(run, model="base", distill=distill))
    assert shares(run.load("base").sample(900, label=3)).sum() < 0.1
    assert shares(model.sample(900, label=3)).min() > 0.18
    for label in range(3):
        rows = model.sample(300, label=label)
        assert shares(rows)[label] > 0.85
        assert np.median(abs(rows - CENTRES[label])) == pytest.approx(0.3 * 0.674, rel=0.5)  # Not one point.


def test_a_label_that_was_never_learned_is_refused(tiny, clusters, tmp_path):
    run = dsrf.Run(tmp_path, "cpu")
    dsrf.train(run, tiny, {"data.path": str(clusters), "train.conditional": True, "train.label_dropout": 0})
    for misuse in (
        lambda: run.load().sample(1, label=3),
        lambda: dsrf.generate_pairs(run, None, {"pairs.guidance": 2}),
    ):
        with pytest.raises(dsrf.InputError, match="never learned"):
            misuse()


def test_real_pairs_from_unlabelled_rows_are_of_any_class(run, tmp_path, read_pairs):
    np.save(tmp_path / "rows.npy", CENTRES.astype(float))
    settings = {"data.path": str(tmp_path / "rows.npy"), "pairs.real": 0.5, "pairs.count": 12, "pairs.any_class": 0}
    other = dsrf.Run(tmp_path / "run", "cpu")
    pairs = dsrf.generate_pairs(other, run.model_path("base"), {**settings, "pairs.correction": "none"})
    assert read_pairs(pairs)["label"].tolist() == [0, 3, 1, 3, 2, 3] * 2
