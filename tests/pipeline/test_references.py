"""Which rows train and which score, and what a run says of how it read them."""

import shutil

import numpy as np
import pytest
import torch

import dsrf
from dsrf.data import Dataset
from dsrf.pipeline.datasets import Split

QUICK = {"train.iters": 2, "train.batch_size": 16, "network.width": 16}
SCORING = {"eval.count": 100, "eval.nfe": [1]}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("references")
    np.save(folder / "rows.npy", np.random.default_rng(0).normal(size=(500, 3)))
    dsrf.train(
        run := dsrf.Run(folder / "run", "cpu"), settings={"data.path": folder / "rows.npy", "holdout": 0.1, **QUICK}
    )
    return run


def swd(run, **settings):
    return dsrf.evaluate(run, settings=SCORING | settings)[0].value


def test_every_row_of_a_named_reference_counts(run, tmp_path):
    rows = np.random.default_rng(1).normal(size=(500, 3))
    np.save(tmp_path / "near.npy", rows)
    rows[~Dataset.from_array(rows).held_out(0.1)] += 50
    np.save(tmp_path / "far.npy", rows)
    near, far = ({"data.path": tmp_path / name} for name in ("near.npy", "far.npy"))
    assert swd(run, **far) > 5 * swd(run, **near)
    assert swd(run, **far, holdout=0.1) == swd(run, **near, holdout=0.1)


def test_a_copy_of_the_runs_own_data_is_scored_on_its_held_out_rows(run, tmp_path):
    copy = shutil.copy(run.folder.parent / "rows.npy", tmp_path)
    assert swd(run, **{"data.path": copy}) == swd(run) != swd(run, holdout=0)


def test_a_larger_holdout_than_the_runs_is_refused(run):
    with pytest.raises(dsrf.InputError, match="rows that it trained on"):
        swd(run, holdout=0.5)


@pytest.mark.parametrize("rare", [1, 3])
def test_every_class_keeps_a_training_row(rare):
    rows, labels = np.zeros((300, 2)), np.arange(300) % 2
    drawn = np.flatnonzero(Dataset.from_array(rows).held_out(0.1))
    labels[drawn[:rare]] = 2
    split = Split.of(Dataset.from_array(rows, labels=labels), 0.1, keep_classes=True)
    assert (split.training.labels == 2).sum() == rare
    assert len(split.held_out) == 30 - rare


def test_a_run_and_info_say_how_the_data_was_read(tmp_path, messages):
    rows = np.linspace(-3, 1500, 200 * 12).reshape(200, 6, 2)
    np.save(path := tmp_path / "ramps.npy", rows)
    dsrf.train(dsrf.Run(tmp_path / "run", "cpu"), settings={"data.path": path, **QUICK})
    assert "Read ramps.npy as 200 arrays of shape (6, 2), with values from -3 to 1500." in messages
    assert dsrf.describe(path)["range"] == [-3, 1500]


def test_a_training_setting_of_an_imported_model_is_said_to_have_no_effect(tmp_path, messages):
    class Net(torch.nn.Linear):
        def forward(self, t, x):
            return super().forward(x) + t[:, None]

    dsrf.import_model(dsrf.Run(tmp_path, "cpu"), Net(2, 2), {"train.label_dropout": 0.2}, shape=(2,))
    assert any(text.startswith("train.label_dropout has no effect") for text in messages)


def test_a_damaged_list_of_work_is_made_again_as_its_message_says(run):
    weights = run.model_path("base").read_bytes()
    run.ledger.path.write_text('{"format": "dsrf-ru')
    with pytest.raises(dsrf.InputError, match="Delete it, and repeat"):
        run.find_model()
    run.ledger.path.unlink()
    dsrf.train(run)
    assert run.find_model().read_bytes() == weights


def test_a_conditional_models_distances_have_no_floor(run, tmp_path):
    rows = np.random.default_rng(0).normal(size=(300, 4))
    np.savez(tmp_path / "pairs.npz", x=rows[:, :2], y=rows[:, 2:])
    settings = {"data.path": tmp_path / "pairs.npz", "data.given": ["y"], **QUICK}
    dsrf.train(conditional := dsrf.Run(tmp_path / "run", "cpu"), settings=settings)
    given, plain = ({one.metric: one.floor for one in dsrf.evaluate(it, (), SCORING)} for it in (conditional, run))
    assert given["swd"] is None and plain["swd"] > 0
