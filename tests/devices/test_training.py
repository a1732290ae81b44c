"""What a training step and a dry run owe to a GPU, as far as mocks can show it."""

from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch

import dsrf
from dsrf import workers
from dsrf.data import Dataset
from dsrf.devices import upload
from dsrf.models.inputs import class_input
from dsrf.models.model import Model
from dsrf.models.networks import Mlp
from dsrf.models.spaces import Images
from dsrf.models.spec import ModelSpec
from dsrf.pairs.maker import PairMaker
from dsrf.pipeline.budget import costs
from dsrf.pipeline.job import Job
from dsrf.pipeline.stages import stage_of
from dsrf.training import loop
from dsrf.training.flow.batches import DataBatches
from dsrf.training.flow.loss import FlowLoss
from dsrf.training.flow.trainer import FlowTrainer
from dsrf.training.settings import BaseSettings, Resources
from dsrf.training.trainer import Trainer


def make_trainer(**changes):
    images = np.random.default_rng(0).integers(256, size=(20, 2, 2, 1), dtype=np.uint8)
    data = Dataset.from_array(images, labels=np.arange(20) % 2)
    spec, settings = (
        ModelSpec(Mlp(4), Images(1, 2, 2), inputs=class_input(data.classes)),
        BaseSettings(batch_size=9, **changes),
    )
    return FlowTrainer(Model(spec), DataBatches(data, spec, settings), FlowLoss(settings), seed=0)


def test_memory_is_probed_after_nccl_has_taken_its_own_and_the_cache_is_then_released(monkeypatch):
    def backward(rows):
        calls.backward(rows)
        if rows > 4:
            raise RuntimeError("CUDA error: out of memory")

    calls, trainer = mock.Mock(), make_trainer()
    trainer.model = SimpleNamespace(device=torch.device("cuda"))
    monkeypatch.setattr(workers, "count", lambda: 2)
    monkeypatch.setattr(workers, "torch", mock.Mock())
    monkeypatch.setattr(workers.dist, "all_reduce", calls.all_reduce)
    monkeypatch.setattr(torch.cuda, "empty_cache", calls.empty_cache)
    assert Trainer.fitting_micro_batch(trainer, None, backward) == 4
    assert [name for name, *_ in calls.mock_calls] == ["all_reduce", "backward", "backward", "empty_cache"]


@pytest.mark.parametrize(("coupling", "rows_read"), [("independent", 3), ("ot", 9)])
def test_a_rank_makes_only_its_own_rows_of_the_one_batch(monkeypatch, coupling, rows_read):
    trainer = make_trainer(flip=True, label_dropout=0.5, coupling=coupling)
    whole, times = trainer.draw(7)
    trainer.own_rows = range(3, 6)
    monkeypatch.setattr(Dataset, "take", take := mock.create_autospec(Dataset.take, side_effect=Dataset.take))
    own, own_times = trainer.draw(7)
    inputs = whole.inputs.states["label"][3:6], whole.inputs.hidden["label"][3:6]
    expected = (whole.x0[3:6], whole.x1[3:6], *inputs, times[3:6])
    found = (own.x0, own.x1, own.inputs.states["label"], own.inputs.hidden["label"], own_times)
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
    assert len(take.call_args.args[1]) == rows_read


def test_a_copy_to_cuda_is_pinned_and_one_to_mps_waits(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: False)
    tensor, cuda, mps = mock.MagicMock(is_cpu=True), torch.device("cuda"), torch.device("mps")
    tensor.pin_memory.return_value.is_cpu = True
    upload(tensor, cuda), upload(tensor, mps)
    tensor.pin_memory.return_value.to.assert_called_once_with(cuda, non_blocking=True)
    tensor.to.assert_called_once_with(mps, non_blocking=False)


@pytest.mark.parametrize(("seconds", "steps"), [(0, [2, 4, 5]), (1000, [5])])
def test_a_preview_is_shown_now_and_then_and_at_the_end(monkeypatch, tmp_path, seconds, steps):
    monkeypatch.setattr(loop, "_LOG_EVERY", 2)
    monkeypatch.setattr(loop, "_PREVIEW_SECONDS", seconds)
    trainer, shown = make_trainer(iters=5), []
    paths = (tmp_path / "model.safetensors", tmp_path / "training")
    loop.TrainingLoop(*paths, {}, Resources(), lambda model: shown.append(trainer.step)).fit(lambda: trainer)
    assert shown == steps


@pytest.mark.parametrize(("cold", "launches", "a_row"), [(5, 0.1, 0.001), (5, 3, 0.001), (5, 3, 0.5), (0, 0, 30)])
def test_a_dry_run_scales_up_only_what_rows_cost(monkeypatch, tiny, tmp_path, cold, launches, a_row):
    def make(self, rows):
        trials.append(cold * (not trials) + launches + a_row * len(rows))

    trials = []
    monkeypatch.setattr(PairMaker, "make", make)
    monkeypatch.setattr(costs, "time", SimpleNamespace(perf_counter=lambda: sum(trials)))
    job = Job.planned(dsrf.Run(tmp_path, "cpu"), tiny, {"pairs.count": 1280, "pairs.batch_size": 128})
    step = next(step for step in job.plan.steps if step.stage == "pairs")
    cost = stage_of(job, step).cost(job.stand_in(), costs.Timer(torch.device("cpu")))
    assert cost.seconds == pytest.approx(10 * (launches + 128 * a_row))
    assert sum(trials) <= 120


def test_a_cuda_graph_is_for_one_pass_of_dsrfs_own_network(monkeypatch):
    def has_graph(micro_batch=9, lineage=(), layer=None):
        trainer = make_trainer()
        trainer.model, trainer._graph = trainer.model.with_spec(lineage=lineage), None
        trainer.model.network.add_module("extra", layer)
        trainer.use_cuda_graph(micro_batch)
        return trainer._graph is not None

    monkeypatch.setattr("dsrf.training.learner.Learner.fits_cuda_graph", True)
    assert has_graph()
    assert not has_graph(micro_batch=8)
    assert not has_graph(lineage=({"stage": "import"},))
    assert not has_graph(layer=type("Theirs", (torch.nn.Module,), {"__module__": "their_project"})())
    monkeypatch.setenv("DSRF_CUDA_GRAPHS", "0")
    assert not has_graph()
    monkeypatch.setenv("DSRF_CUDA_GRAPHS", "off")
    with pytest.raises(dsrf.InputError, match="Set it to 0 or 1"):
        has_graph()
