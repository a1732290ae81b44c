"""A space and a stage that dsrf has never heard of. Only the places that register them are told."""

import dataclasses
from typing import Literal

import numpy as np
import pytest
import torch
from torch.nn.functional import softplus

import dsrf
import dsrf_export
from dsrf import metrics
from dsrf.data import readers
from dsrf.data.reading import Reading
from dsrf.devices import seeded
from dsrf.interrupts import Interrupted
from dsrf.models import spaces
from dsrf.models.files import read_spec
from dsrf.models.retraining import for_retraining
from dsrf.pipeline import datasets, stages
from dsrf.pipeline.stages.stage import TrainingStage
from dsrf.report import samples
from dsrf.settings import settings, tag
from dsrf.training.learner import Learner
from dsrf.training.settings import TrainingSettings
from dsrf.training.trainer import Trainer


@settings
class Angles(spaces.Space):
    """A row is one angle, and its state a point on the circle."""

    name: Literal["angles"] = tag("angles")
    shape = (2,)
    row_shape = (1,)

    def encode(self, rows, random=None):
        return torch.cat([rows.cos(), rows.sin()], dim=1)

    def decode(self, states):
        return torch.atan2(states[:, 1:], states[:, :1])


def read_angles(source, settings):
    if source.path.suffix == ".angles":
        return Reading("angles", [np.loadtxt(source.path, np.float32)[:, None]], 50, kind="angles")
    return None


class Adversaries(Trainer):
    def __init__(self, model, settings, data):
        super().__init__(model, settings)
        with seeded(torch.device("cpu"), 0):
            self.others["critic"] = Learner(torch.nn.Linear(2, 1), settings)
        self.real = model.spec.space.encode(torch.from_numpy(data[:]))

    def draw(self, step):
        return self.model.noise(step, range(self.settings.batch_size))

    def learn(self, noise):
        critic = self.others["critic"]
        fake = noise + self.learner.network(torch.zeros(1), noise)
        loss = softplus(critic.network(fake.detach())).mean() + softplus(-critic.network(self.real)).mean()
        critic.backward(loss)
        critic.update(self.step, loss.detach())
        loss = softplus(-critic.average(fake)).mean()
        self.learner.backward(loss)
        return self.learner.update(self.step, loss.detach())


class Duel(TrainingStage):
    title = kind = "duel"
    settings = TrainingSettings(iters=8, batch_size=8, lr=0.01)

    @classmethod
    def planned(cls, context):
        return [cls(context)]

    def default_name(self):
        return "duelled"

    def inputs(self):
        return {"parent": read_spec(self.context.models[-1])[1]}

    def trainer(self, stand_in=None):
        model = for_retraining(stand_in or self.context.run.load(self.context.models[-1]))
        model.spec = dataclasses.replace(model.spec, distilled_steps=1)
        return Adversaries(model, self.settings, self.context.data)


@pytest.fixture
def job(tiny, tmp_path, monkeypatch):
    def draw(space, rows, exported, reference):
        return [samples.comparison(rows, reference, ["angle"])]

    kind = datasets.Kind(lambda data: Angles(), lambda device: "demo", lambda data: "angles", lambda data: (2,))
    monkeypatch.setitem(spaces.SPACES, "angles", Angles)
    monkeypatch.setitem(datasets.KINDS, "angles", kind)
    monkeypatch.setitem(metrics.SCORERS, "angles", metrics.SCORERS["points"])
    monkeypatch.setitem(samples.PICTURES, "angles", samples.Pictures(50, draw))
    monkeypatch.setattr("dsrf.data.loading.READERS", [read_angles, *readers.READERS])
    monkeypatch.setattr(stages, "STAGES", [*stages.STAGES, Duel])
    monkeypatch.setattr("dsrf.pipeline.timing.TIMING_SECONDS", 0.01)
    np.savetxt(tmp_path / "data.angles", np.linspace(-1, 1, 50))
    return tiny, {"data.path": str(tmp_path / "data.angles"), "compare": "none", "diagnose": False}


def test_they_go_through_a_dry_run_a_run_and_a_resume(job, tmp_path, signal_at, messages):
    calm, stopped = (dsrf.Run(tmp_path / name, "cpu") for name in ("calm", "stopped"))
    assert "duel paper" in [stage.stage for stage in dsrf.estimate(calm, *job).stages]
    with signal_at("Training duelled", 3), pytest.raises(Interrupted):
        dsrf.run_all(stopped, *job)
    report = dsrf.run_all(stopped, export=dsrf_export.export_onnx)
    assert "Resuming duelled at step 3 of 8." in messages
    assert report.model.read_bytes() == dsrf.run_all(calm, *job).model.read_bytes()
    assert "training duelled" in report.page.read_text()
    angles = dsrf_export.Sampler(report.export).sample(20)
    np.testing.assert_allclose(angles, stopped.load().sample(20), atol=1e-4)
    assert angles.shape == (20, 1)
