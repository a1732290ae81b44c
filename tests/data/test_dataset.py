import json
import subprocess
import sys

import numpy as np
import pytest

from dsrf.data import Checkerboard, Dataset, Gmm, load_data
from dsrf.errors import InputError


def test_subsets_of_subsets_keep_rows_and_labels_together(images):
    subset = Dataset.from_array(images, labels=np.arange(10) % 3).subset([9, 2, 4, 7]).subset([3, 0])
    assert np.array_equal(subset, images[[7, 9]])
    assert np.array_equal(subset.take([1, 1]), images[[9, 9]])
    assert np.array_equal(list(subset), images[[7, 9]])
    assert subset.labels.tolist() == [1, 0]
    assert json.loads(json.dumps(subset.describe()))["count"] == 2


def test_batches_keep_the_last_short_one(images):
    batches = list(Dataset.from_array(images).batches(4))
    assert [len(batch) for batch in batches] == [4, 4, 2]
    assert np.array_equal(np.concatenate(batches), images)


def test_the_fingerprint_follows_the_content_and_not_the_file(images, tmp_path):
    np.save(tmp_path / "a.npy", images)
    np.savez_compressed(tmp_path / "b.npz", images.transpose(0, 3, 1, 2))
    whole = Dataset.from_array(images)
    assert load_data(tmp_path / "a.npy").fingerprint == load_data(tmp_path / "b.npz").fingerprint == whole.fingerprint
    others = [
        Dataset.from_array(images[::-1]),
        Dataset.from_array(images.reshape(10, 16, 64, 3)),
        Dataset.from_array(images, labels=np.zeros(10)),
        whole.subset([0, 1]),
        whole.subset([0, 2]),
    ]
    assert len({dataset.fingerprint for dataset in [whole, *others]}) == 6


def test_float_images_in_memory_are_refused(images):
    with pytest.raises(InputError, match="uint8 images"):
        Dataset.from_array(images / 255)


def test_the_checkerboard_fills_its_even_cells_evenly():
    points = load_data("checkerboard", cell_size=0.5)[:]
    shares = np.histogram2d(*points.T, bins=4, range=[(-1, 1)] * 2)[0] / len(points)
    assert np.allclose(shares, [[1 / 8, 0] * 2, [0, 1 / 8] * 2] * 2, atol=2e-3)


def test_the_forbidden_share_counts_empty_cells_the_outside_and_nan():
    points = np.array([[-3, -3], [1, 1], [-1, 1], [5, 5], [np.nan, 0]])
    assert Checkerboard().forbidden_share(points) == pytest.approx(3 / 5)


def test_the_gmm_has_the_papers_modes_and_variance():
    points = Gmm().draw(60_000, seed=0)
    for mode in [(8.660, -5), (-8.660, -5), (0, 8.660)]:
        near = points[np.linalg.norm(points - mode, axis=1) < 4]
        assert len(near) == pytest.approx(20_000, rel=0.03)
        assert np.allclose(near.mean(axis=0), mode, atol=0.02)
        assert np.allclose(near.var(axis=0), 0.3, atol=0.015)


def test_fresh_draws_repeat_by_seed_and_are_not_the_training_rows():
    dataset = load_data("gmm")
    draws = dataset.toy.draw(len(dataset), seed=0)
    assert abs(np.corrcoef(draws[:, 0], dataset[:][:, 0])[0, 1]) < 0.01
    assert np.array_equal(dataset.toy.draw(5, seed=3), dataset.toy.draw(5, seed=3))


@pytest.mark.parametrize(
    ("path", "settings", "message"),
    [
        ("absent.csv", {}, "does not exist"),
        ("gmm", {"size": 8}, "--size is for images"),
        ("gmm", {"columns": "1"}, "--columns is for tables"),
        ("gmm", {"sise": 8}, "Did you mean 'size'"),
    ],
)
def test_wrong_arguments_are_explained(path, settings, message):
    with pytest.raises(InputError, match=message):
        load_data(path, **settings)


def test_a_name_after_the_file_gets_the_setting_that_takes_it(tmp_path):
    np.savez(tmp_path / "two.npz", first=np.eye(3), second=np.eye(4))
    with pytest.raises(InputError, match=r"two\.npz --set data\.array=second"):
        load_data(f"{tmp_path}/two.npz:second")
    assert len(load_data(tmp_path / "two.npz", array="second")) == 4
    (tmp_path / "book.xlsx").touch()
    with pytest.raises(InputError, match=r"data\.sheet=Orders"):
        load_data(f"{tmp_path}/book.xlsx:Orders")


def test_importing_loads_no_torch():
    subprocess.run([sys.executable, "-c", "import sys, dsrf.data; assert 'torch' not in sys.modules"], check=True)
