"""A kind of data with a condition, and a stage with settings, that dsrf has never heard of. Each takes one call."""

import signal
import subprocess
import sys
from typing import Literal

import numpy as np
import pytest
import torch
from torch.nn.functional import softplus

import dsrf
import dsrf_export
from dsrf.data.reading import Reading
from dsrf.devices import seeded
from dsrf.interrupts import Interrupted
from dsrf.kinds import Kind, register_kind
from dsrf.metrics.points import PointScorer
from dsrf.models import spaces
from dsrf.models.files import read_spec
from dsrf.models.generator import Generator
from dsrf.models.retraining import for_retraining
from dsrf.pipeline.stages import TrainingStage, register_stage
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
        return Reading("angles", [np.loadtxt(source.path, np.float32)[:, None]], 200, kind="angles")
    return None


class Adversaries(Trainer):
    def __init__(self, model, settings, data):
        super().__init__(model, settings)
        with seeded(torch.device("cpu"), 0):
            self.others["critic"] = Learner(torch.nn.Linear(2, 1), settings)
        self.real = model.spec.space.encode(torch.from_numpy(data[:]))
        self.inputs = model.spec.batch(data.inputs(range(settings.batch_size)))

    def draw(self, step):
        return self.model.noise(step, range(self.settings.batch_size))

    def learn(self, noise):
        critic = self.others["critic"]
        fake = Generator(self.model.spec, self.learner.network).states(noise, self.inputs)
        loss = softplus(critic.network(fake.detach())).mean() + softplus(-critic.network(self.real)).mean()
        critic.backward(loss)
        critic.update(self.step, loss.detach())
        loss = self.settings.boldness * softplus(-critic.average(fake)).mean()
        self.learner.backward(loss)
        return self.learner.update(self.step, loss.detach())


@settings
class DuelSettings(TrainingSettings):
    boldness: float = 1.0


class Duel(TrainingStage):
    kind = title = "duel"

    def inputs(self):
        return {"parent": read_spec(self.parent)[1]}

    def start(self, stand_in):
        return for_retraining(stand_in or self.job.run.load(self.parent)).with_spec(distilled_steps=1)

    def trainer(self, model, is_trial):
        return Adversaries(model, self.settings, self.job.data)


def main(tiny):
    """A program of its own, so that what it registers reaches no other test."""
    register_kind(
        Kind(
            Angles,
            fit=lambda data: Angles(),
            presets=("demo", "demo"),
            scorer=lambda data, settings, device, seed: PointScorer(data, settings, seed),
            pictures=samples.Pictures(
                50, lambda space, rows, exported, real: [samples.comparison(rows, real, ["angle"])]
            ),
            state_shape=lambda data: (2,),
            reader=read_angles,
        )
    )
    register_stage(Duel, DuelSettings, "duelled")

    headings = np.random.default_rng(0).uniform(-1, 1, 200)
    np.savetxt("headings.angles", headings)
    np.savetxt("data.angles", headings + 1)
    job = {"data.path": "data.angles", "data.given": "headings.angles", "compare": "none", "diagnose": False}
    job |= {"train.iters": 300, "pairs.count": 1000, "pairs.correction": "none", "reflow.iters": 200}
    job |= {"duel.iters": 8, "duel.batch_size": 8, "duel.boldness": 2}
    calm, stopped, messages = dsrf.Run("calm", "cpu"), dsrf.Run("stopped", "cpu"), []

    def stop(event):
        if isinstance(event, dsrf.Progress) and (event.task, event.done, event.closed) == (
            "Training duelled",
            3,
            False,
        ):
            signal.raise_signal(signal.SIGTERM)

    estimate = dsrf.estimate(calm, tiny, job)
    assert "duel paper" in [stage.stage for stage in estimate.stages]
    assert (estimate.origins["duel.boldness"], estimate.origins["duel.lr"]) == ("the command", "dsrf's default")
    with pytest.raises(dsrf.InputError, match="Did you mean 'boldness'"):
        dsrf.run_all(calm, tiny, job | {"duel.boldnes": 2})
    with dsrf.reporting_to(stop), pytest.raises(Interrupted):
        dsrf.run_all(stopped, tiny, job)
    with dsrf.reporting_to(messages.append):
        report = dsrf.run_all(stopped, export=dsrf_export.export_onnx)
    assert dsrf.Message("Resuming duelled at step 3 of 8.") in messages
    assert report.model.read_bytes() == dsrf.run_all(calm, tiny, job).model.read_bytes()
    assert read_spec(report.model)[0].lineage[-1]["boldness"] == 2
    assert "training duelled" in report.page.read_text()
    angles = dsrf_export.Sampler(report.export).sample(200, given=[-0.5, 0.5])
    np.testing.assert_allclose(angles, stopped.load().sample(200, given=[-0.5, 0.5]), atol=1e-4)
    np.testing.assert_allclose(np.median(angles.reshape(2, 200), axis=1), [0.5, 1.5], atol=0.2)


def test_they_go_through_a_dry_run_a_run_and_a_resume(tiny, tmp_path):
    done = subprocess.run([sys.executable, __file__, tiny], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    main(sys.argv[1])
