"""`minutes` on a machine whose speed the test decides, and students."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import dsrf
from dsrf.api.run_all import whole_job
from dsrf.models.networks import FourierMlp, Lean
from dsrf.pipeline import stages
from dsrf.pipeline.budget.costs import Cost, Timer, Work
from dsrf.pipeline.stored_plan import adopting

STEP_SECONDS = 0.05
PIXELS = {"eval.features": "pixels", "refine": "none"}


@pytest.fixture
def machine(monkeypatch):
    """Each step takes STEP_SECONDS at width 32, and each pair a hundredth of that."""

    def step(config):
        return STEP_SECONDS * (getattr(config.network, "width", 32) / 32) ** 2

    def training(stage, model, timer):
        return Cost([Work(f"{stage.kind}.iters", stage.settings.iters, step(stage.config))])

    def pairs(stage, model, timer):
        return Cost([Work("pairs.count", stage.config.pairs.count, step(stage.config) / 100)])

    monkeypatch.setattr(stages.TrainingStage, "cost", training)
    monkeypatch.setattr(stages.MakePairs, "cost", pairs)
    monkeypatch.setattr(stages.Scores, "cost", lambda *arguments: Cost(fixed=5.0))
    return lambda config: step(config) * (config.train.iters + config.distill.iters + config.pairs.count / 100) + 25


@pytest.fixture
def sized(machine, tmp_path):
    np.save(tmp_path / "images.npy", np.zeros((40_000, 2, 2, 1), np.uint8))

    def plan(settings, base=None):
        given = {"data.path": str(tmp_path / "images.npy"), **PIXELS, **settings}
        return whole_job(dsrf.Run(tmp_path / "run", "cpu"), None, given, base).plan

    return plan


@pytest.fixture
def size(sized):
    return lambda settings, base=None: sized(settings, base).config


@pytest.mark.parametrize("minutes", [2, 40, 600])
def test_the_stages_fill_the_time_and_the_network_grows_with_it(size, machine, minutes):
    config = size({"minutes": minutes})
    assert machine(config) == pytest.approx(60 * minutes, rel=0.02)
    assert (config.network.width > Lean().width) == (minutes > 12)


def test_what_is_named_stays_and_named_steps_turn_the_default_time_off(size, sized, machine):
    config = size({"minutes": 60, "train.iters": 77, "network.width": 8})
    assert (config.train.iters, config.network.width, machine(config)) == (77, 8, pytest.approx(3600, rel=0.02))
    assert (sized({}).sized_for, sized({"train.iters": 77}).sized_for) == (11, None)


def test_a_run_that_small_data_ends_early_tells_its_real_time(size, machine, tmp_path, messages):
    np.save(tmp_path / "few.npy", np.zeros((200, 2, 2, 1), np.uint8))
    minutes = np.ceil(machine(size({"data.path": str(tmp_path / "few.npy")})) / 60)
    assert minutes < 5 and f"only about {minutes:g} minute" in messages[-1]


def test_a_short_run_matches_fewer_rows_unless_their_count_is_named(size, monkeypatch):
    monkeypatch.setattr(stages.Refine, "check", lambda stage, model: None)
    monkeypatch.setattr(stages.Refine, "_features_of", lambda stage, model, space: lambda states: [states])
    monkeypatch.setattr(Timer, "seconds", lambda *arguments: 1024 * 0.003)  # For a batch of 1,024 rows.
    asked = [{"minutes": 5}, {"minutes": 30}, {"minutes": 5, "refine.reference_count": 19_000}]
    assert [size({"refine": {}} | one).refine.reference_count for one in asked] == [5000, 20_000, 19_000]


def test_too_short_a_time_is_refused_with_one_that_does(size, sized):
    with pytest.raises(dsrf.InputError, match="too short") as refusal:
        size({"minutes": 0.1})
    least = float(re.search(r"Give ([\d.]+) or more", str(refusal.value))[1])
    assert sized({"minutes": least}).sized_for == least < 1


@pytest.mark.parametrize("again", [{"minutes": 5}, {}], ids=["with --minutes", "without"])
def test_a_resumed_run_keeps_its_sizes_on_a_machine_of_another_speed(sized, tmp_path, monkeypatch, again):
    first, run = sized({"minutes": 5}), dsrf.Run(tmp_path / "run", "cpu")
    with adopting(run, first):
        run.training_path("base").mkdir(parents=True)
    monkeypatch.setitem(globals(), "STEP_SECONDS", 1.0)
    assert sized(again).config == first.config


def test_other_minutes_resize_only_the_stages_that_have_not_begun(sized, tmp_path):
    first, run = sized({"minutes": 5}), dsrf.Run(tmp_path / "run", "cpu")
    with adopting(run, first):
        for begun in (run.training_path("base") / "checkpoint-1", run.pairs_path("reflow-1") / "pairs-0.safetensors"):
            begun.parent.mkdir(parents=True)
            begun.touch()
    before, after = first.config, sized({"minutes": 50}).config
    assert (after.network, after.train, after.pairs) == (before.network, before.train, before.pairs)
    assert after.distill.iters > 10 * before.distill.iters


@pytest.mark.parametrize(
    ("a_pass", "named", "has_student", "nfe"),
    [
        (1e-4, {}, False, (1, 2, 4, 8, 20)),
        (0.2, {}, True, (1, 2)),
        (0.2, {"eval.nfe": [2, 9], "student": "none"}, False, (2, 9)),
    ],
)
def test_a_slow_base_model_is_neither_retrained_nor_scored_at_length(
    size, tmp_path, monkeypatch, a_pass, named, has_student, nfe
):
    settings = {"data.path": str(tmp_path / "images.npy"), **PIXELS}
    base = dsrf.train(dsrf.Run(tmp_path / "other", "cpu"), None, settings | {"train.iters": 1})
    monkeypatch.setattr(Timer, "seconds_per_pass", lambda *arguments: a_pass)
    config = size({"minutes": 10} | named, base)
    assert (config.student is not None, config.eval.nfe) == (has_student, nfe)


@pytest.mark.parametrize(("minutes", "has_student", "batch"), [(10, True, 32), (60, False, 16), (2000, False, 32)])
def test_a_slow_base_model_is_retrained_in_small_batches_before_a_student_takes_over(
    size, tmp_path, monkeypatch, small_resnet, minutes, has_student, batch
):
    settings = {"data.path": str(tmp_path / "images.npy"), "eval.features": "pixels"}
    base = dsrf.train(dsrf.Run(tmp_path / "other", "cpu"), None, settings | {"train.iters": 1})
    monkeypatch.setattr(Timer, "seconds_per_pass", lambda *arguments: 0.12)

    def refinement(stage, model, timer):
        return Cost(
            [Work("refine.iters", stage.settings.iters, 0.01 if stage.config.student else stage.settings.batch_size)]
        )

    monkeypatch.setattr(stages.Refine, "cost", refinement)
    settings |= {"recipe": "best", "minutes": minutes, "distill.batch_size": 48}
    config = whole_job(dsrf.Run(tmp_path / "run", "cpu"), None, settings, base).plan.config
    assert (config.student is not None, config.refine.batch_size, config.distill.batch_size) == (has_student, batch, 48)


def test_settings_of_the_earlier_default_network_still_choose_it(size):
    network = size({"network.dropout": 0.2, "train.iters": 5}).network
    assert (network.name, network.dropout, network.patch) == ("ncsnpp", 0.2, 4)


def test_a_student_learns_its_teachers_samples_and_needs_none_of_its_code(tmp_path, messages):
    class Drift(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.speed = torch.nn.Parameter(torch.tensor([3.0, -2.0]))

        def forward(self, t, x):
            return self.speed + 0 * x

    run = dsrf.Run(tmp_path, "cpu")
    settings = {"student": {"name": "fourier-mlp", "width": 16}, "pairs.count": 1000, "pairs.correction": "none"}
    dsrf.import_model(run, Drift(), settings, shape=(2,))
    dsrf.reflow(run, dsrf.generate_pairs(run), settings={"distill.iters": 300, "distill.lr": 0.03}, distill=True)
    student = dsrf.load_model(dsrf.refine(run, settings={"refine.iters": 20, "refine.batch_size": 64}))
    assert student.spec.network == FourierMlp(16)
    assert student.sample(2000).mean(axis=0) == pytest.approx([3, -2], abs=0.15)
    assert student.sample(2000).std(axis=0) == pytest.approx(1, abs=0.15)
    assert any("matches the base model's own samples" in message for message in messages)


def test_the_pairs_are_sized_to_the_disk_and_a_named_count_that_cannot_fit_is_refused_at_once(
    size, tmp_path, monkeypatch
):
    def cost(stage, model, timer):
        return Cost([Work("pairs.count", stage.config.pairs.count, 1e-6, disk_each=32)])

    monkeypatch.setattr(stages.MakePairs, "cost", cost)
    monkeypatch.setattr("shutil.disk_usage", lambda folder: SimpleNamespace(free=200_000))
    assert 2000 < size({"minutes": 60}).pairs.count < 200_000 / 64
    with pytest.raises(dsrf.InputError, match=r"need 0\.032 GB.*lower pairs\.count"):
        dsrf.run_all(dsrf.Run(tmp_path / "big"), "demo", {"pairs.count": 2 * 10**6, "compare": "none"})
    assert not (tmp_path / "big" / "training").exists()


def test_refinements_features_are_timed_once_they_are_warm(trained, monkeypatch):
    clock, is_warm = [0.0], []

    def features(states):
        clock[0] += 0.5 if is_warm else 4
        is_warm.append(True)

    monkeypatch.setattr("dsrf.pipeline.budget.costs.time", SimpleNamespace(perf_counter=lambda: clock[0]))
    monkeypatch.setattr(stages.TrainingStage, "cost", lambda *arguments: Cost())
    monkeypatch.setattr(stages.Refine, "_features_of", lambda *arguments: features)
    job = whole_job(trained, None, {"refine.iters": 1}, None)
    stage = next(stages.stage_of(job, step) for step in job.plan.steps if step.stage == "refine")
    model = job.stand_in()
    assert stage.cost(model, Timer(model.device)).work[0].each == 0.5 / model.batch_size


def test_refinement_is_timed_in_as_many_steps_as_it_will_take(trained):
    job = whole_job(trained, None, {"refine.iters": 1, "nfe": 3}, None)
    stage = next(stages.stage_of(job, step) for step in job.plan.steps if step.stage == "refine")
    assert stage.start(job.stand_in()).step_count(None) == 3


def test_work_that_takes_no_time_is_called_a_bounded_number_of_times():
    calls = []
    Timer(torch.device("cpu")).seconds(lambda: calls.append(1))
    assert 3 <= len(calls) <= 1000
