import errno
import json
import signal
from pathlib import Path

import numpy as np
import pytest
import torch

import dsrf
from dsrf.interrupts import Interrupted
from dsrf.training.flow.trainer import FlowTrainer

EVERY_STEP = {"resources.save_seconds": 0}


@pytest.fixture
def run(tmp_path):
    return dsrf.Run(tmp_path / "run", "cpu")


@pytest.fixture
def undisturbed(trained_folder):
    return (trained_folder / "models" / "base.safetensors").read_bytes()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_at_once_and_the_rest_is_the_same_bit_for_bit(
    run, tiny, undisturbed, signal_at, messages, number
):
    with signal_at("Training base", 11, number), pytest.raises(Interrupted):
        dsrf.train(run, tiny)
    assert dsrf.train(run, tiny).read_bytes() == undisturbed
    assert "Resuming base at step 11 of 30." in messages


def test_dropout_and_flips_resume_bit_for_bit(tmp_path, signal_at):
    np.save(tmp_path / "images.npy", np.random.default_rng(0).integers(0, 256, (20, 8, 8, 3), np.uint8))
    settings = {"data.path": str(tmp_path / "images.npy"), "network.width": 8, "network.dropout": 0.3}
    settings |= {"train.iters": 6, "train.batch_size": 4, "train.flip": True}
    first, second = (dsrf.Run(tmp_path / name, "cpu") for name in "ab")
    with signal_at("Training base", 3), pytest.raises(Interrupted):
        dsrf.train(first, settings=settings)
    assert dsrf.train(first).read_bytes() == dsrf.train(second, settings=settings).read_bytes()


def test_more_iterations_extend_finished_work(run, tiny, undisturbed, messages):
    dsrf.train(run, tiny, {"train.iters": 12})
    assert dsrf.train(run, settings={"train.iters": 30}).read_bytes() == undisturbed
    assert "Resuming base at step 12 of 30." in messages


@pytest.mark.parametrize(
    ("first", "then", "shown"),
    [
        ({}, {"train.lr": 0.5}, "lr: .* there, 0.5 now"),
        ({}, {"seed": 1}, "seed: 0 there, 1 now"),
        ({}, {"network.width": 8}, "network.width: 16 there, 8 now"),
        ({}, {"train.iters": 5}, "can only grow"),
        ({"train.schedule": "cosine"}, {"train.iters": 60}, "cosine schedule"),
    ],
)
def test_other_settings_are_refused_and_nothing_changes(run, tiny, first, then, shown):
    model = dsrf.train(run, tiny, first)
    before = model.read_bytes(), run.config_path.read_bytes()
    with pytest.raises(dsrf.InputError, match=shown):
        dsrf.train(run, settings=then)
    assert (model.read_bytes(), run.config_path.read_bytes()) == before


def test_overwrite_starts_again_under_the_new_settings(run, tiny, undisturbed):
    dsrf.train(run, tiny, {"seed": 5})
    assert dsrf.train(dsrf.Run(run.folder, "cpu", overwrite=True), tiny).read_bytes() == undisturbed


@pytest.mark.parametrize("harm", ["flip", "cut", "remove"])
def test_a_damaged_checkpoint_is_named_and_the_one_before_takes_over(run, tiny, undisturbed, signal_at, messages, harm):
    with signal_at("Training base", 11), pytest.raises(Interrupted):
        dsrf.train(run, tiny, EVERY_STEP)
    newest = max(run.training_path("base").glob("checkpoint-*"))
    content = newest.read_bytes()
    newest.unlink()
    if harm != "remove":
        newest.write_bytes(content[:-1] + (bytes([content[-1] ^ 1]) if harm == "flip" else b""))
    assert dsrf.train(run, tiny).read_bytes() == undisturbed
    assert f"{newest} is damaged" in messages[0]
    assert "step 10 of 30" in messages[1]


def test_a_full_disk_stops_training_and_the_last_whole_checkpoint_resumes(
    run, tiny, undisturbed, messages, monkeypatch
):
    write = Path.write_bytes

    def filling(path, content):
        if "checkpoint-000000009" in path.name:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    with monkeypatch.context() as patch, pytest.raises(dsrf.DsrfError, match="disk is full"):
        patch.setattr(Path, "write_bytes", filling)
        dsrf.train(run, tiny, EVERY_STEP)
    assert dsrf.train(run, tiny).read_bytes() == undisturbed
    assert "Resuming base at step 8 of 30." in messages


def test_a_damaged_model_is_made_again_from_its_checkpoint(trained, undisturbed):
    trained.model_path("base").write_bytes(undisturbed[:-3])
    with pytest.raises(dsrf.InputError, match="damaged"):
        trained.load()
    assert dsrf.train(trained).read_bytes() == undisturbed


def test_a_non_finite_loss_stops_training_and_keeps_the_last_good_weights(run, tiny, tmp_path, monkeypatch):
    good = dsrf.load_model(dsrf.train(dsrf.Run(tmp_path / "good", "cpu"), tiny, {"train.iters": 7}))
    draw = FlowTrainer.draw

    def poisoned(self, step):
        batch, t = draw(self, step)
        return batch, t * (np.nan if step == 7 else 1)

    monkeypatch.setattr(FlowTrainer, "draw", poisoned)
    with pytest.raises(dsrf.DsrfError, match="non-finite at step 8") as caught:
        dsrf.train(run, tiny)
    (kept,) = run.training_path("base").glob("snapshot-*")
    assert str(kept) in str(caught.value)
    torch.testing.assert_close(dsrf.load_model(kept).state_dict(), good.state_dict(), rtol=0, atol=0)
    assert not run.model_path("base").exists()


def test_only_the_newest_snapshots_stay(run, tiny):
    dsrf.train(run, tiny, {"train.snapshot_every": 4, "train.snapshots_kept": 2})
    names = sorted(path.stem for path in run.training_path("base").glob("snapshot-*"))
    assert names == ["snapshot-000000024", "snapshot-000000028"]


def test_the_log_holds_each_step_once_even_after_a_torn_line(run, tiny):
    dsrf.train(run, tiny, {"train.iters": 60})
    log = run.training_path("base") / "log.jsonl"
    log.write_text(log.read_text() + '{"step": 100, "loss": 9}\n{"step": 1')
    dsrf.train(run, settings={"train.iters": 100})
    entries = [json.loads(line) for line in log.read_text().splitlines()]
    assert [entry["step"] for entry in entries] == [50, 60, 100]
    assert all(entry["steps_per_second"] > 0 and 0 < entry["loss"] != 9 for entry in entries)


def test_tensorboard_gets_the_losses(trained):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    board = events.EventAccumulator(str(trained.training_path("base"))).Reload()
    logged = json.loads((trained.training_path("base") / "log.jsonl").read_text())
    assert [(event.step, event.value) for event in board.Scalars("loss")] == [(30, pytest.approx(logged["loss"]))]
