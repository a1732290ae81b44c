"""lerobot's policies, against the actions that lerobot itself gave (recorded/record_lerobot.py)."""

import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnxruntime
import pytest
import torch
from safetensors.torch import load_file, save_file
from typer.testing import CliRunner

import dsrf
from dsrf.importing import read_checkpoint
from dsrf.importing.lerobot_folder import training_data
from dsrf.models.networks.adapter import Adapter
from dsrf.models.networks.ddim import for_steps
from dsrf.models.networks.diffusion import Diffusion
from dsrf.models.networks.schedules import Betas
from dsrf_cli.main import app
from dsrf_export import export_onnx

RECORDED = Path(__file__).parent / "recorded"
RECIPE = runpy.run_path(str(RECORDED / "record_lerobot.py"))


def saved(folder, variant="plain"):
    record = json.loads((RECORDED / "lerobot.json").read_text())[variant]
    folder.mkdir(parents=True)
    for name, content in record["files"].items():
        if name.endswith(".json"):
            (folder / name).write_text(json.dumps(content))
        else:
            save_file({key: torch.tensor(values) for key, values in content.items()}, folder / name)
    weights = {name: RECIPE["made_up"](name, shape) for name, shape in record["shapes"].items()}
    save_file(weights, folder / "model.safetensors")
    noise, given = RECIPE["observations"](record["files"]["config.json"])
    actions = {int(steps): np.array(rows) for steps, rows in record["actions"].items()}
    return SimpleNamespace(folder=folder, noise=noise, given=given, actions=actions)


@pytest.fixture
def policy(tmp_path):
    return saved(tmp_path / "train" / "checkpoints" / "last" / "pretrained_model")


def edit(file, change):
    content = json.loads(file.read_text())
    change(content)
    file.write_text(json.dumps(content))


def assert_same(actions, expected):
    assert (np.abs(actions - expected) < 1e-3 * np.array([490, 2])).all()


def acted(model, policy, steps):
    with torch.no_grad():
        return model.generator(steps)(torch.from_numpy(policy.noise), model.spec.tensors(policy.given)).numpy()


@pytest.mark.parametrize("variant", ["plain", "cameras"])
def test_the_teacher_and_its_export_give_lerobots_own_actions(tmp_path, variant):
    policy = saved(tmp_path / "policy", variant)
    model = dsrf.load_model(dsrf.import_model(dsrf.Run(tmp_path / "run", "cpu"), policy.folder))
    for steps, expected in policy.actions.items():
        assert_same(acted(model, policy, steps), expected)
    assert_same(acted(model, policy, 130), policy.actions[100])
    if variant == "cameras":  # It has all that the other has, and an export is slow.
        session = onnxruntime.InferenceSession(export_onnx(model, tmp_path / "teacher.onnx", steps=7).path)
        assert_same(session.run(["sample"], {"noise": policy.noise, **policy.given})[0], policy.actions[7])


def test_statistics_among_the_weights_serve_as_the_processors_do(policy):
    weights, statistics = (
        load_file(policy.folder / "model.safetensors"),
        load_file(next(policy.folder.glob("*step_3*"))),
    )
    for name, tensor in statistics.items():
        key, _, statistic = name.rpartition(".")
        module = "unnormalize_outputs" if key == "action" else "normalize_inputs"
        weights[f"{module}.buffer_{key.replace('.', '_')}.{statistic}"] = tensor
    for file in policy.folder.glob("policy_*"):
        file.unlink()
    with pytest.raises(dsrf.InputError, match=r"no statistics for observation\.state.*whole folder"):
        read_checkpoint(policy.folder)
    save_file(weights, policy.folder / "model.safetensors")
    assert_same(acted(read_checkpoint(policy.folder), policy, 7), policy.actions[7])


def test_an_input_keeps_the_robots_name(policy):
    rename = {"rename_map": {"joints": "observation.state"}}
    edit(policy.folder / "policy_preprocessor.json", lambda content: content["steps"][0].update(config=rename))
    policy.given["joints"] = policy.given.pop("observation.state")
    assert_same(acted(read_checkpoint(policy.folder), policy, 7), policy.actions[7])


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("config.json", lambda content: content.update(type="act"), "lerobot's act policy"),
        ("config.json", lambda content: content.pop("horizon"), "lack 'horizon'"),
        ("config.json", lambda content: content.update(down_dims=[8, 32]), "do not fit"),
        (
            "policy_postprocessor.json",
            lambda content: content["steps"].append({"registry_name": "absolute_actions", "config": {}}),
            "the step absolute_actions",
        ),
    ],
)
def test_what_cannot_be_honoured_is_refused(policy, file, change, message):
    edit(policy.folder / file, change)
    with pytest.raises(dsrf.InputError, match=message):
        read_checkpoint(policy.folder)


def test_the_parity_check_passes_and_catches_a_planted_mistake(policy, tmp_path, messages):
    np.savez(file := tmp_path / "own.npz", noise=policy.noise, sample=policy.actions[7], steps=7, **policy.given)
    dsrf.import_model(dsrf.Run(tmp_path / "right", "cpu"), policy.folder, parity=file)
    assert any("parity check passed" in message.text for message in messages)
    edit(policy.folder / "config.json", lambda content: content.update(clip_sample=False))
    with pytest.raises(dsrf.InputError, match=r"not imported. They match if the predicted data is clipped"):
        dsrf.import_model(dsrf.Run(tmp_path / "wrong", "cpu"), policy.folder, parity=file)
    assert not (tmp_path / "wrong" / "models").exists()
    np.savez(file, noise=policy.noise, sample=policy.actions[7], steps=7)
    with pytest.raises(dsrf.InputError, match=r"has no array observation\.state.*\(N, 2, 3\)"):
        dsrf.import_model(dsrf.Run(tmp_path / "wrong", "cpu"), policy.folder, parity=file)


@pytest.mark.parametrize("student", ["none", "policy-net"])
def test_an_imported_policy_is_distilled_on_its_dataset(policy, tmp_path, monkeypatch, read_pairs, no_page, student):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    fields = {name: random.uniform(10, 200, (300, rows.shape[2])) for name, rows in policy.given.items()}
    np.savez("demos.npz", **fields, action=random.normal(size=(300, 2)), episode_ends=np.arange(30, 301, 30))
    assert "dsrf run --data DATASET" in CliRunner().invoke(app, ["import", "train"], catch_exceptions=False).output
    settings = {"data.path": "demos.npz", "pairs.count": 64, "distill.iters": 3, "eval.count": 32, "student": student}
    report = dsrf.run_all(run := dsrf.Run("dsrf-run", "cpu"), None, settings, export=export_onnx)
    assert "may have trained on the held-out episodes" in report.verdict
    session = onnxruntime.InferenceSession(report.export)
    actions = session.run(["sample"], {"noise": 5 * policy.noise, **policy.given})[0]
    assert actions.shape == (3, 4, 2) and (actions >= [10, -3]).all() and (actions <= [500, -1]).all()

    # The pairs are the owner's DDIM too.
    base, pairs = run.load("base"), read_pairs(run.pairs_path("reflow-1"))
    job = dsrf.pipeline.job.Job.within(run, base.spec)
    with torch.no_grad():
        states = base.generator(10).states(
            torch.from_numpy(pairs["x0"]), base.spec.batch(job.data.inputs(pairs["row"]))
        )
    np.testing.assert_allclose(pairs["x1"], states, atol=1e-3)


class Wavy(torch.nn.Module):
    def forward(self, x, step):
        return (3 * x + step[:, None] / 40).sin()


@pytest.mark.parametrize(("predicts", "theirs"), [("noise", "epsilon"), ("data", "sample"), ("v", "v_prediction")])
@pytest.mark.parametrize("clip", [None, 0.5])
def test_ddim_steps_are_those_of_diffusers(predicts, theirs, clip):
    diffusers = pytest.importorskip("diffusers")
    scheduler = diffusers.DDIMScheduler(100, prediction_type=theirs, clip_sample=bool(clip), clip_sample_range=clip)
    scheduler.set_timesteps(6)
    adapter = Adapter(
        Wavy(), "x,t", 1, 0, Diffusion.as_trained(predicts, Betas(steps=100), clip and (-clip, clip), ddim=True)
    )
    ours = expected = torch.randn(20, 3, generator=torch.Generator().manual_seed(0))
    for at, step in enumerate(scheduler.timesteps):
        expected = scheduler.step(Wavy()(expected, step.expand(20)), step, expected).prev_sample
        ours = ours + for_steps(adapter, 6)(torch.full((20,), at / 6), ours) / 6
    torch.testing.assert_close(ours, expected, atol=1e-3, rtol=0)


def test_a_clipped_flow_heads_for_the_clipped_data():
    adapter = Adapter(Wavy(), "x,t", 1, 0, Diffusion.as_trained("data", Betas("cosine", 100), (-0.5, 0.5)))
    t, x = torch.linspace(0.05, 0.9, 50), torch.randn(50, 3, generator=torch.Generator().manual_seed(0))
    _, step, scale = adapter.diffusion.inputs(t)
    torch.testing.assert_close(x + (1 - t[:, None]) * adapter(t, x), Wavy()(scale[:, None] * x, step).clamp(-0.5, 0.5))


def test_a_dataset_that_does_not_fit_is_refused_or_gets_a_warning(policy, tmp_path, messages):
    fields = {name: np.full((40, rows.shape[2]), 9e3) for name, rows in policy.given.items()}
    np.savez(path := tmp_path / "demos.npz", **fields, action=np.zeros((40, 2)), episode_ends=[40])
    run = dsrf.Run(tmp_path / "run", "cpu")
    with pytest.raises(dsrf.InputError, match=r"environment_state.*has only observation\.state"):
        dsrf.import_model(run, policy.folder, {"data.path": path, "data.given": "observation.state"})
    dsrf.import_model(run, policy.folder, {"data.path": path})
    assert any("far outside the training range" in message.text for message in messages)


def test_the_dataset_is_found_beside_the_training_output(policy, tmp_path):
    (policy.folder / "train_config.json").write_text(json.dumps({"dataset": {"repo_id": "a/b", "root": "data/b"}}))
    assert training_data(policy.folder) is None
    (tmp_path / "data/b/meta").mkdir(parents=True)
    (tmp_path / "data/b/meta/info.json").touch()
    assert training_data(tmp_path / "train") == tmp_path / "data/b"
