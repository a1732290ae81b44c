"""Padding never counts: the same rows, padded at random with garbage, give the same pairs, losses and scores."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import dsrf
from dsrf.data.condition_files import open_conditions
from dsrf.ode import RK45, Euler, Jitter, Midpoint, Project, Search, integrate
from dsrf.pairs.maker import PairMaker
from dsrf.pairs.settings import PairSettings
from dsrf.training.flow.batches import Batch
from dsrf.training.flow.loss import FlowLoss
from dsrf.training.settings import ReflowSettings

LENGTH = 6
METHODS = [
    (Midpoint(3), None),
    (RK45(1e-4, 1e-4), None),
    (Euler(4), Search(candidates=3, probes=2, budget=1.2)),
    (RK45(), Search(candidates=2, probes=1, ranking="gradient")),
    (Euler(4), Project()),
    (Euler(4), Jitter()),
]


class Bending(torch.nn.Module):
    """Its divergence varies with the state, and it returns garbage for the padding."""

    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(2.0))

    def forward(self, prior, x, speaker, t, valid):
        return prior - x + (self.gain * x + speaker[:, None, None] + 3 * t[:, None, None]).sin()


def results(folder, voice, extra, garbage):
    """Of the same 24 rows, with `extra` frames of padding."""
    values = voice.conditions(24, LENGTH)
    valid = np.pad(values["valid"], [(0, 0), (0, extra)])

    def padded(rows, fill):
        return np.where(valid[:, None], np.pad(rows, [(0, 0), (0, 0), (0, extra)]), np.float32(fill))

    np.savez(
        file := folder / "given.npz", prior=padded(values["prior"], garbage), speaker=values["speaker"], valid=valid
    )
    np.save(folder / "data.npy", padded(np.cos(values["prior"]), np.nan_to_num(garbage, posinf=7)))
    run = dsrf.Run(folder / "run", "cpu")
    model = run.load(dsrf.import_model(run, Bending(), **voice.flags | {"given": file}))
    data, found = open_conditions(str(file), [one.schema() for one in model.spec.inputs]), {}
    for at, (solver, correction) in enumerate(METHODS):
        pairs = PairMaker(model, PairSettings(solver, correction, batch_size=3), 0, data).make(range(5))
        found |= {f"{end} {at}": pairs.tensors[end][..., :LENGTH] for end in ("x0", "x1")}
        found[f"cost {at}"] = pairs.tally.passes if isinstance(correction, Search) else pairs.tally.nfe
    inputs = model.spec.batch(data.inputs(pairs.tensors["row"].numpy()))
    batch = Batch(*(pairs.tensors[end].where(inputs.mask, garbage) for end in ("x0", "x1")), inputs)
    found["losses"] = FlowLoss(ReflowSettings()).row_losses(model.network, batch, torch.linspace(0, 1, 5))
    for name, more in (("teacher", {}), ("data", {"data.path": folder / "data.npy"})):
        scores = dsrf.evaluate(run, settings={"eval.count": 16, "eval.nfe": [2], **more})
        found[name] = [[score.value, score.error] for score in scores]
    return found


def test_padding_changes_no_pair_loss_or_score(voice, quick, tmp_path):
    plain = results(tmp_path, voice, 0, 0.0)

    @settings(max_examples=5, suppress_health_check=list(HealthCheck))
    @given(st.integers(1, 10), st.sampled_from([np.nan, np.inf, 1e6, -3.0]))
    def check(extra, garbage):
        with tempfile.TemporaryDirectory() as folder:
            for name, value in results(Path(folder), voice, extra, garbage).items():
                np.testing.assert_allclose(value, plain[name], rtol=1e-3, atol=1e-4, err_msg=name)

    check()


def test_rk45_takes_scipys_steps_on_the_values_that_count():
    def velocity(t, x):
        return (3 * x + 5 * t[:, None]).sin()

    x0 = torch.randn(4, 30, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    mask = torch.arange(30) % torch.tensor([1, 2, 7, 29])[:, None] == 0
    solution = integrate(velocity, x0, RK45(1e-5, 1e-5), mask=mask)
    for row, counted in enumerate(mask):
        own = solve_ivp(lambda t, x: np.sin(3 * x + 5 * t), (0, 1), x0[row, counted], rtol=1e-5, atol=1e-5)
        assert solution.nfe[row] == own.nfev and not solution.x1[row, ~counted].any()
        np.testing.assert_allclose(solution.x1[row, counted], own.y[:, -1], atol=1e-9)
    with pytest.raises(dsrf.InputError, match="must broadcast"):
        integrate(velocity, x0, mask=mask[:, :7])


def test_a_settings_file_keeps_the_conditions_of_the_import(voice, quick, tmp_path):
    np.savez(file := tmp_path / "given.npz", **voice.conditions(24, LENGTH))
    dsrf.import_model(run := dsrf.Run(tmp_path / "run", "cpu"), Bending(), **voice.flags | {"given": file})
    (tmp_path / "mine.toml").write_text('pairs = { count = 16, solver = "euler" }\ndistill.iters = 2\neval.count = 16')
    assert dsrf.run_all(run, tmp_path / "mine.toml", {"eval.nfe": [1]}, model="base").model.stem == "distilled"
