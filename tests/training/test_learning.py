import dataclasses
import itertools

import numpy as np
import pytest
import torch
from scipy import stats

import dsrf
from dsrf.data import Dataset
from dsrf.models.inputs import InputBatch, class_input
from dsrf.models.model import Model
from dsrf.models.networks import FourierMlp, Mlp
from dsrf.models.spaces import Array, Images, Points
from dsrf.models.spec import ModelSpec
from dsrf.training.flow.batches import Batch, DataBatches, Shuffle, transport_order
from dsrf.training.flow.loss import FlowLoss
from dsrf.training.flow.trainer import FlowTrainer
from dsrf.training.precision import autocast_type
from dsrf.training.settings import BaseSettings, DistillSettings, ReflowSettings

PLANE = Points((0.0, 0.0), (1.0, 1.0))
CPU = torch.device("cpu")


def make_trainer(settings, rows=None, network=None, micro_batch=None):
    torch.manual_seed(0)
    rows = np.random.default_rng(0).normal(size=(64, 2)) if rows is None else rows
    spec = ModelSpec(network or Mlp(16, 2), PLANE)
    batches = DataBatches(Dataset.from_array(rows.astype(np.float32)), spec, settings)
    return FlowTrainer(Model(spec), batches, FlowLoss(settings), 0, micro_batch)


def train(trainer, steps):
    for step in range(steps):
        trainer.advance(trainer.draw(step))
    return trainer


def test_flow_matching_learns_the_closed_form_velocity_of_a_gaussian():
    mean, std = 2.0, 0.5
    rows = np.random.default_rng(0).normal(mean, std, (20_000, 2))
    settings = BaseSettings(iters=600, batch_size=256, lr=1e-2, schedule="cosine", ema=0.99)
    model = train(make_trainer(settings, rows, FourierMlp(32, 2)), 600).model
    t = torch.linspace(0.05, 0.95, 500)[:, None]
    variance = (1 - t) ** 2 + (t * std) ** 2
    offset = variance.sqrt() * torch.randn(500, 2)
    exact = mean + (t * std**2 - (1 - t)) / variance * offset
    assert (model(t[:, 0], t * mean + offset) - exact).square().mean().sqrt() < 0.1


def test_a_row_meets_fresh_noise_at_every_visit():
    trainer = make_trainer(BaseSettings(batch_size=4), np.ones((4, 2)))
    noise = torch.cat([trainer.draw(step)[0].x0 for step in range(50)])
    assert len(noise.unique(dim=0)) == 200
    assert stats.kstest(noise.flatten(), "norm").pvalue > 0.01


def test_each_epoch_visits_every_row_once_in_a_new_order():
    shuffle = Shuffle(10, seed=1)
    epochs = np.concatenate([shuffle.indices(start, 3) for start in range(0, 30, 3)]).reshape(3, 10)
    assert (np.sort(epochs) == np.arange(10)).all()
    assert len({tuple(epoch) for epoch in epochs}) == 3
    assert (shuffle.indices(0, 30) == epochs.flatten()).all()


def test_the_kept_weights_are_the_warmed_up_moving_average():
    trainer = make_trainer(BaseSettings(batch_size=8, lr=0.01, ema=0.5))
    average = trainer.state()["ema.last.weight"].clone()
    for step in range(12):
        trainer.advance(trainer.draw(step))
        decay = min(0.5, (1 + step) / (10 + step))
        average = decay * average + (1 - decay) * trainer.state()["raw.last.weight"]
    torch.testing.assert_close(trainer.model.network.last.weight, average)


def test_accumulating_gradients_changes_nothing_but_rounding():
    settings = BaseSettings(batch_size=10, lr=0.01)
    whole, split = (train(make_trainer(settings, micro_batch=size), 10).state() for size in (None, 3))
    torch.testing.assert_close(split, whole, atol=1e-5, rtol=1e-4)


def test_a_batch_that_does_not_fit_is_halved_until_it_does(monkeypatch, messages):
    row_losses, sizes = FlowLoss.row_losses, []

    def cramped(self, network, batch, t):
        if len(t) > 5:
            raise torch.OutOfMemoryError
        sizes.append(len(t))
        return row_losses(self, network, batch, t)

    monkeypatch.setattr(FlowLoss, "row_losses", cramped)
    assert train(make_trainer(BaseSettings(batch_size=16)), 1).step == 1
    assert set(sizes) == {4}
    assert "passes of 4 rows" in messages[-1]


def test_the_learning_rate_warms_up_and_then_follows_its_schedule():
    constant = BaseSettings(iters=100, lr=1.0, warmup=10)
    assert [constant.learning_rate(step) for step in (0, 4, 9, 99)] == [0.1, 0.5, 1.0, 1.0]
    assert dataclasses.replace(constant, schedule="cosine").learning_rate(50) == pytest.approx(0.5)


def test_u_shaped_times_have_the_hyperbolic_cosine_density():
    times = FlowLoss(ReflowSettings(times="u-shaped")).draw_times(20_000, np.random.default_rng(0))
    grid = np.linspace(0, 1, 2001)
    mass = np.cumsum(np.cosh(4 * (grid - 0.5)))
    assert stats.kstest(times, lambda t: np.interp(t, grid, mass / mass[-1])).pvalue > 0.01


def test_distillation_trains_only_at_the_times_that_its_sampler_visits():
    times = FlowLoss(DistillSettings(steps=4)).draw_times(200, np.random.default_rng(0))
    assert times.unique().tolist() == [0, 0.25, 0.5, 0.75]


def test_the_pseudo_huber_loss_grows_as_the_error_and_not_its_square():
    batch = Batch(torch.zeros(2, 4), torch.tensor([[1.0], [10.0]]).expand(2, 4))

    def losses(name):
        return FlowLoss(ReflowSettings(loss=name)).row_losses(lambda t, x, context: 0 * x, batch, torch.zeros(2))

    assert losses("l2").tolist() == [1, 100]
    assert losses("huber").tolist() == pytest.approx([1, 10], abs=1e-3)


def test_the_perceptual_loss_compares_the_predicted_endpoint_with_the_true_one():
    batch = Batch(torch.zeros(1, 2), torch.tensor([[1.0, 0.0]]))
    objective = FlowLoss(DistillSettings(perceptual_weight=3), features=torch.nn.Identity())
    loss = objective.row_losses(lambda t, x, context: torch.tensor([[0.0, 1.0]]), batch, torch.zeros(1))
    assert loss.item() == pytest.approx(1 + 3 * 2)


def test_minibatch_transport_finds_the_cheapest_assignment():
    x0, x1 = torch.randn(2, 6, 2, generator=torch.Generator().manual_seed(0))
    cheapest = min((x0[list(order)] - x1).square().sum() for order in itertools.permutations(range(6)))
    assert (x0[transport_order(x0, x1, InputBatch())] - x1).square().sum() == pytest.approx(cheapest)


def test_minibatch_transport_keeps_noise_within_its_class():
    x0, x1 = torch.randn(2, 300, 2, generator=torch.Generator().manual_seed(0))
    label = np.arange(300) % 2
    order = transport_order(x0, x1, InputBatch({"label": torch.from_numpy(label)})).numpy()
    assert sorted(order) == list(range(300))
    assert (label[order] == label).all()


def test_flips_mirror_left_and_right_and_dropout_hides_labels():
    rows = np.zeros((400, 2, 2, 1), np.uint8)
    rows[:, 0, 0] = 255
    data = Dataset.from_array(rows, labels=np.zeros(400, int), classes=["only"])
    spec = ModelSpec(Mlp(), Images(1, 2, 2), inputs=class_input(("only",)))
    batches = DataBatches(data, spec, BaseSettings(flip=True, label_dropout=0.25))
    batch = batches.take(np.arange(400), np.random.default_rng(0))
    assert (batch.x1[:, 0, 1] == -1).all()
    assert 160 < (batch.x1[:, 0, 0, 1] == 1).sum() < 240
    assert 70 < (batch.inputs.masked("label", fill=1) == 1).sum() < 130


def test_bf16_is_used_only_where_the_hardware_has_it(monkeypatch):
    monkeypatch.setattr("dsrf.training.precision.has_bf16", lambda device: False)
    assert autocast_type("auto", CPU, mixed=True) is None
    assert autocast_type("auto", torch.device("cuda"), mixed=True) == torch.float16
    with pytest.raises(dsrf.InputError, match="no bf16"):
        autocast_type("bf16", CPU, mixed=True)
    monkeypatch.setattr("dsrf.training.precision.has_bf16", lambda device: True)
    assert autocast_type("auto", CPU, mixed=True) == torch.bfloat16
    assert autocast_type("auto", CPU, mixed=False) is None


def test_a_small_step_takes_one_thread_and_gives_the_others_back():
    threads = torch.get_num_threads()
    for batch_size, expected in ((8, 1), (200_000, threads)):
        with make_trainer(BaseSettings(batch_size=batch_size), np.ones((200_000, 2))).fast_arithmetic():
            assert torch.get_num_threads() == expected
        assert torch.get_num_threads() == threads


def test_subnormal_numbers_are_flushed_during_steps_and_only_then():
    def survivors():
        return (torch.full((1 << 18,), torch.finfo(torch.float32).tiny) / 2).view(torch.int32).count_nonzero()

    with make_trainer(BaseSettings(batch_size=8)).fast_arithmetic():
        assert survivors() == 0
    assert survivors() == 1 << 18


def test_training_leaves_the_callers_random_numbers_alone(tiny, tmp_path):
    before = torch.get_rng_state()
    dsrf.train(dsrf.Run(tmp_path, "cpu"), tiny)
    assert torch.equal(torch.get_rng_state(), before)


def test_the_gradient_is_clipped_to_its_norm():
    def first_moment_norm(clip):
        state = train(make_trainer(BaseSettings(batch_size=8, clip=clip)), 1).state()
        return torch.cat([moment.flatten() for name, moment in state.items() if name.endswith("exp_avg")]).norm()

    assert first_moment_norm(0.01) == pytest.approx(0.1 * 0.01)  # Adam's first moment starts at a tenth of it.
    assert first_moment_norm(1e6) == first_moment_norm(None) > 0.01


@pytest.mark.parametrize(("values", "asked", "most"), [(100_000, None, 5), (600_000, None, 1), (100_000, 7, 7)])
def test_large_rows_pass_through_the_network_a_few_at_a_time_on_a_cpu(values, asked, most):
    settings, spec = BaseSettings(batch_size=8), ModelSpec(Mlp(1, 1), Array.unscaled((1, values)))
    data = Dataset.of_arrays(np.zeros((8, 1, values), np.float32), "first", "long")
    model, sizes = Model(spec), []
    model.network.register_forward_pre_hook(lambda _, arguments: sizes.append(len(arguments[1])))
    FlowTrainer(model, DataBatches(data, spec, settings), FlowLoss(settings), 0, asked)
    assert (max(sizes), sum(sizes)) == (most, 8)
