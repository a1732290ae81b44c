"""Tests on the simulated device. `test_simulated_device.py` runs them in a process of their own."""

import sys
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import timm
import torch
from simulated_device import DEVICE, reads

import dsrf
from dsrf import RK45, Euler, Heun, Jitter, Project, Search, kernels
from dsrf.diagnostics import diagnose
from dsrf.kinds import KINDS
from dsrf.models.inputs import class_input
from dsrf.models.model import Model
from dsrf.models.networks import Mlp
from dsrf.models.networks.conditioning import InputEncoder
from dsrf.models.spaces import Points
from dsrf.models.spec import ModelSpec
from dsrf.pipeline import reporting, stages

TRAINED = ("train", "reflow", "distill", "refine")
TRAINING = {"iters": 3, "batch_size": 4, "warmup": 1, "clip": 1.0}
BRIEF = {
    **{f"{stage}.{key}": value for stage in TRAINED for key, value in TRAINING.items()},
    "reflow.rounds": 1,
    "minutes": "none",
    "compare": "none",
    "diagnose": False,
    "pairs.count": 8,
    "pairs.real": 0.25,
    "pairs.solver": {"name": "euler", "steps": 2},
    "tune": {"enabled": True, "solvers": ["euler"], "corrections": []},
    "eval.nfe": [1],
    "eval.count": 16,
}


def points(folder, random):
    np.save(folder / "points.npy", random.normal(size=(40, 3)))
    return {"data.path": str(folder / "points.npy"), "network": {"name": "fourier-mlp", "width": 20, "depth": 2}}


def images(folder, random):
    np.savez(folder / "images.npz", images=random.integers(256, size=(40, 4, 4, 3), dtype=np.uint8), labels=[0, 1] * 20)
    small = {"network.width": 4, "network.blocks": 1, "eval.features": "pixels"}
    return {"data.path": str(folder / "images.npz"), "train.conditional": True, **small}


def table(folder, random):
    lines = [f"{random.normal():.2f},{random.choice(['a', 'b', 'c'])}" for _ in range(40)]
    (folder / "table.csv").write_text("\n".join(["x,kind", *lines]))
    return {"data.path": str(folder / "table.csv"), "network.width": 20, "network.depth": 2}


def array(folder, random):
    np.savez(folder / "array.npz", x=random.normal(size=(40, 300, 2)), goal=random.normal(size=(40, 3)))
    return {"data.path": str(folder / "array.npz"), "data.given": "goal", "network.width": 4}


def chunks(folder, random):
    pose = np.hstack(
        [np.arange(40)[:, None], np.cos(turn := np.arange(40)[:, None] / 20), np.sin(turn), np.zeros((40, 2))]
    )
    camera = random.integers(256, size=(40, 8, 8, 3), dtype=np.uint8)
    np.savez(folder / "demos.npz", pose=pose, camera=camera, episode_ends=[20, 40])
    windows = {"target": "pose", "given": "pose,camera", "history": 2, "horizon": 3}
    return {"data.path": str(folder / "demos.npz"), "data": windows, "network.width": 20, "network.blocks": 1}


class Doubling(torch.nn.ConvTranspose2d):
    def __init__(self):
        torch.manual_seed(0)
        super().__init__(2, 3, 2, 2)

    def encode(self, pictures):
        return torch.nn.functional.conv2d(pictures, self.weight, stride=2)


def latents(folder, random):
    sys.modules["doubling"] = SimpleNamespace(Doubling=Doubling)
    return images(folder, random) | {"autoencoder.path": "doubling:Doubling"}


def source(folder, random):
    np.save(folder / "source.npy", random.random((30, 3)))
    return points(folder, random) | {"source": str(folder / "source.npy"), "pairs.real": 0}


DATA = {one.__name__: one for one in (points, images, table, array, chunks, latents, source)}


def small_resnet(*arguments, **keywords):
    """In place of the download whose features refinement matches."""
    return timm.models.ResNet(timm.models.resnet.BasicBlock, (1,) * 4, 0, channels=(4,) * 4).eval()


def test_the_device_refuses_what_a_gpu_would_and_counts_its_reads():
    x = torch.ones(3, device=DEVICE)
    with pytest.raises(RuntimeError, match="same device"):
        x + torch.ones(3)
    with pytest.raises(TypeError, match="float64"):
        x.double()
    reads.clear()
    assert (x.sum().item(), x.tolist(), bool(x[0]), len(x[x > 0])) == (3, [1, 1, 1], True, 3)
    torch.tensor([1.0], device=DEVICE), torch.ones(1).to(DEVICE, non_blocking=True)
    assert len(reads) == 5


@pytest.mark.parametrize(
    ("solver", "correction"),
    [
        (Euler(2), None),
        (Heun(2), Jitter()),
        (Euler(2), Project()),
        (Euler(2), Search(candidates=2, probes=1)),
        (Euler(2), Search(candidates=2, probes=1, ranking="gradient")),
        (RK45(), Search(candidates=2, probes=1, budget=0.1, t_stop=0.2, ranking="gradient")),
    ],
    ids=repr,
)
def test_a_solve_agrees_with_the_cpu_and_fixed_steps_never_wait(solver, correction):
    def solve(x0):
        return dsrf.integrate(lambda t, x: x.sin() * x.flip(1), x0, solver, correction, batch_size=3).x1

    x0 = torch.linspace(-1, 1, 12).view(4, 3)
    there = x0.to(DEVICE)
    reads.clear()
    x1 = solve(there)
    assert solver.adaptive or not reads
    torch.testing.assert_close(x1.cpu(), solve(x0), rtol=0, atol=1e-4)


def test_the_kernels_pass_their_check_on_a_device_without_float64():
    assert {result.ok for result in kernels.check(DEVICE)} == {True}


class Decay(InputEncoder):
    def __init__(self):
        super().__init__()
        self.rates = torch.nn.Parameter(torch.tensor([[-1.0], [-2.0]]))

    def encode(self, inputs):
        return inputs.states

    def forward(self, t, x, context):
        return self.rates[context["label"]] * x.tanh()


@pytest.mark.parametrize("size", [2, 20])
def test_a_diagnosis_agrees_with_the_cpu(size):
    model = Model(ModelSpec(Mlp(), Points((0,) * size, (1,) * size), inputs=class_input(("a", "b"))), Decay())
    expected = diagnose(model, count=4).mechanism.log_volume
    np.testing.assert_allclose(diagnose(model.to(DEVICE), count=4).mechanism.log_volume, expected, atol=1e-3)


@pytest.mark.parametrize("space", [*(kind for kind in KINDS if kind != "masked"), "source"])
def test_every_stage_runs_and_training_does_not_wait_between_logs(space, tmp_path, monkeypatch):
    def listen(event):
        if isinstance(event, dsrf.Progress) and event.task.startswith("Training") and 0 < event.done < event.total:
            reads_so_far[event.task].append(len(reads))

    reads_so_far = defaultdict(list)
    spies = {stage: mock.create_autospec(stage.run, side_effect=stage.run) for stage in stages.STAGES.values()}
    for stage, spy in spies.items():
        monkeypatch.setattr(stage, "run", spy)
    monkeypatch.setattr(timm, "create_model", small_resnet)
    monkeypatch.setattr(reporting, "write_report", lambda content, folder: Path(folder))  # Drawing is the CPU's.
    run, settings = dsrf.Run(tmp_path / "run", DEVICE), BRIEF | DATA[space](tmp_path, np.random.default_rng(0))
    with dsrf.reporting_to(listen):
        report = dsrf.run_all(run, None, settings)

    assert [name for name, stage in stages.STAGES.items() if not spies[stage].called] == ["import", "student"]
    assert len(reads_so_far) == len(run.ledger.arms("models"))
    assert {task: reads[first:last] for task, (first, last) in reads_so_far.items() if last > first} == {}
    model = run.load(report.model)
    assert (model.spec.space.name, model.device) == (space.replace("source", "points"), DEVICE)
    here, there = (flow.rows(range(8), 0) for flow in (dsrf.load_model(report.model, "cpu"), model))
    assert model.spec.space.normalized_error(here, there).max() < 0.01


class Masking(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(0.5))

    def forward(self, x, t, prior, valid):
        return (self.gain * x).sin() + prior


def test_a_masked_and_guided_import_runs_as_on_the_cpu(tmp_path, monkeypatch):
    monkeypatch.setattr("dsrf.api.importing.try_elsewhere", lambda model: None)
    monkeypatch.setattr(reporting, "write_report", lambda content, folder: Path(folder))
    given = {"prior": np.ones((8, 2, 9)), "valid": np.arange(9) <= np.arange(8)[:, None]}
    np.savez(file := tmp_path / "given.npz", **given)
    flags = {"shape": "2,T", "call": "x,t,prior,valid", "mask": "valid", "given": file, "null": 0, "guidance": 2}
    dsrf.import_model(run := dsrf.Run(tmp_path / "run", DEVICE), Masking(), **flags)
    pairs = {"count": 8, "solver": "rk45", "correction": {"name": "search", "probes": 1, "candidates": 2}}
    report = dsrf.run_all(run, None, {"pairs": pairs, "distill": TRAINING, "eval.count": 8, "eval.nfe": [1]})
    on_cpu = dsrf.load_model(report.model, module=Masking())
    np.testing.assert_allclose(run.load().sample(1, given=given), on_cpu.sample(1, given=given), atol=1e-3)


def test_the_parity_check_samples_on_the_runs_device(tmp_path, monkeypatch):
    class Shrinking(Masking):
        def forward(self, x, t):
            devices.add(x.device)
            return -self.gain * x

    monkeypatch.setattr("dsrf.api.importing.try_elsewhere", lambda model: None)
    devices, run = set(), dsrf.Run(tmp_path / "run", DEVICE)
    flags = {"shape": (3,), "call": "x,t", "parity_steps": 2}
    dsrf.import_model(run, network := Shrinking(), parity=lambda noise: 0.75**2 * noise, **flags)
    assert DEVICE in devices
    assert network.gain.is_cpu
