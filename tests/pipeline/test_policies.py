"""From demonstrations to an export that acts in a closed loop."""

import re
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from typer.testing import CliRunner

import dsrf
from dsrf.models.networks.policy_net import _Camera
from dsrf.pipeline.job import Job
from dsrf.training.flow.batches import Batch, DataBatches
from dsrf.training.flow.loss import FlowLoss
from dsrf_cli.main import app
from dsrf_export import Sampler, export_onnx, export_run

WINDOWS = {"data.target": "action", "data.history": 2, "data.horizon": 4}
BRIEF = {"train.iters": 4, "pairs.count": 64, "distill.iters": 4, "distill.batch_size": 16, "eval.count": 32}
SMALL = {"network.width": 48, "network.blocks": 2, "network.camera_width": 4}
SIMULATOR = """
import numpy as np

def score(policy):
    position, goal = np.full((20, 2, 2), 500.0), np.linspace([300, 700], [700, 300], 20)
    for _ in range(8):
        actions = policy({"position": position, "goal": np.stack([goal, goal], axis=1)})
        position = actions[:, :2, :2]
    return np.linalg.norm(position[:, -1] - goal, axis=1) < 25
"""


def demonstrations(path, episodes=150, camera=False):
    """A point goes a quarter of the way to its goal at each step, in millimetres. Its third joint never moves."""
    random, fields = np.random.default_rng(0), {"position": [], "goal": [], "action": []}
    lengths = [2, *random.integers(14, 20, episodes - 1)]  # The first is shorter than a window.
    for length in lengths:
        position, goal = random.uniform(200, 800, (2, 2))
        for _ in range(length):
            moved = position + (goal - position) / 4 + random.normal(0, 2, 2)
            for name, row in {"position": position, "goal": goal, "action": [*moved, 0.5]}.items():
                fields[name].append(row)
            position = moved
    frames = {"camera": random.integers(256, size=(sum(lengths), 16, 24, 3), dtype=np.uint8)} if camera else {}
    np.savez(path, **fields, **frames, episode_ends=np.cumsum(lengths))
    return path


@pytest.fixture(scope="module")
def reacher(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reacher")
    (folder / "reach_simulator.py").write_text(SIMULATOR)
    counts = {"train.iters": 400, "pairs.count": 8000, "distill.iters": 300, "eval.count": 400, "eval.nfe": [1, 8]}
    settings = {"data.path": demonstrations(folder / "demos.npz"), "data.given": "position,goal", **WINDOWS, **counts}
    settings |= {"train.batch_size": 128, "distill.batch_size": 128, "eval.task": "reach_simulator:score", **SMALL}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        return dsrf.run_all(dsrf.Run(folder / "run", "cpu"), None, settings, export=export_onnx)


@pytest.fixture
def with_camera(tmp_path):
    path = demonstrations(tmp_path / "demos.npz", 12, camera=True)
    return {"data.path": path, "data.given": "camera,position", "data.max_size": 12, **WINDOWS, **BRIEF, **SMALL}


def test_the_documented_loop_reaches_its_goals(reacher):
    names = {}
    exec(
        re.search(r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/policies.md").read_text(), re.S)[1], names
    )
    policy, misses = names["Policy"](reacher.export, taken=2), []
    policy.random = np.random.default_rng(1)
    for position, goal in policy.random.uniform(250, 750, (10, 2, 2)).astype(np.float32):
        policy.reset()
        for _ in range(30):
            *position, still = policy.act({"position": position, "goal": goal})
        misses.append(np.linalg.norm(position - goal))
    assert np.mean(misses) < 25 and still == 0.5  # Starts lie about 260 from their goals.


def test_the_export_takes_histories_and_stays_in_range(reacher):
    session = onnxruntime.InferenceSession(reacher.export)
    shapes = {one.name: one.shape[1:] for one in (*session.get_inputs(), *session.get_outputs())}
    assert shapes == {"noise": [4, 3], "position": [2, 2], "goal": [2, 2], "sample": [4, 3]}
    far = np.float32([[[-1e5, 1e5]] * 2])
    actions = Sampler(reacher.export).sample(50, given={"position": far, "goal": far})
    assert actions[..., :2].min() > 160 and actions[..., :2].max() < 840


def test_the_report_has_the_control_the_task_score_the_joints_and_the_latency(reacher):
    scores = {(score.model, score.nfe, score.metric): score.value for score in reacher.scores}
    assert scores["distilled", 1, "action_error"] < scores["repeat-last-action", 1, "action_error"] / 3
    assert scores["distilled", 1, "task_score"] > 0.9 and ("base", 8, "task_score") in scores
    assert 0 < reacher.latency.median <= reacher.latency.p99 and "Its task score is" in reacher.verdict
    page = reacher.page.read_text()
    assert "over a held-out episode" in page and all(f"samples figure: action[{at}]" in page for at in range(3))


def test_a_stored_score_function_needs_trust(reacher, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = shutil.copytree(reacher.export.parent, "run")
    with pytest.raises(dsrf.InputError, match="--trust-code"):
        dsrf.evaluate(dsrf.Run(run, "cpu"))
    assert dsrf.evaluate(dsrf.Run(run, "cpu"), settings={"eval.task": "none"})
    Path("bad_scores.py").write_text("def text(policy): return 'good'\ndef call(policy): return policy({'goal': 1})")
    for name, message in {"text": "returned 'good'", "call": "lack 'position'", "typo": "no 'typo'.*--score"}.items():
        result = CliRunner().invoke(app, ["eval", "--run", run, "--score", f"bad_scores:{name}"])
        assert result.exit_code and re.search(message, result.output)


@pytest.mark.parametrize("given", ["position", None])
def test_padded_steps_do_not_count_in_the_loss(tmp_path, given):
    settings = {"data.path": demonstrations(tmp_path / "demos.npz", 5), "data.given": given, **WINDOWS}
    job = Job.planned(dsrf.Run(tmp_path / "run", "cpu"), None, settings)
    rows, train = np.arange(len(job.data)), job.config().train
    batch = DataBatches(job.data, job.base_spec, train).take(rows, np.random.default_rng(0))
    padded = torch.from_numpy(~job.data.valid(rows))[..., None].expand(-1, -1, 3)
    garbage = batch.x1 + 100 * (padded if given else padded.mT)

    def losses(x1):  # At t = 0 the network does not see x1.
        return FlowLoss(train).row_losses(
            model.network, Batch(batch.x0, x1, batch.inputs, batch.mask), torch.zeros(len(rows))
        )

    model = job.stand_in()
    assert padded.any() and torch.equal(losses(garbage), losses(batch.x1))
    assert (losses(batch.x1 + 100) > 10 * losses(batch.x1)).all()


def test_distillation_reuses_the_cameras_output(with_camera, tmp_path, monkeypatch):
    dsrf.train(run := dsrf.Run(tmp_path / "run", "cpu"), None, with_camera)
    seen, forward = [], _Camera.forward
    monkeypatch.setattr(_Camera, "forward", lambda self, frames: seen.append(len(frames)) or forward(self, frames))
    dsrf.generate_pairs(run, settings={"pairs.count": 2000})
    dsrf.distill(run, settings={"distill.iters": 40})
    base, distilled = run.load("base"), run.load("distilled")
    assert sum(seen) < len(Job.within(run, base.spec).data) + 5
    changed = {name for name, one in base.state_dict().items() if not torch.equal(one, distilled.state_dict()[name])}
    assert changed and not any("cameras" in name for name in changed)

    seen.clear()
    given = {"camera": np.random.default_rng(0).integers(256, size=(3, 2, 16, 24, 3), dtype=np.uint8)}
    given["position"] = np.full((2, 2), 400)
    samples = base.sample(1, steps=5, given=given)
    assert seen == [3]
    np.testing.assert_allclose(
        Sampler(export_run(run, "base", steps=5).path).sample(1, given=given), samples, atol=0.01
    )


def test_a_camera_policy_resumes_to_the_same_bits(with_camera, tmp_path, signal_at, no_page):
    whole = dsrf.run_all(dsrf.Run(tmp_path / "whole", "cpu"), None, with_camera)
    run = dsrf.Run(tmp_path / "stopped", "cpu")
    for task in ("Training base", "Training distilled"):
        with signal_at(task, 2), pytest.raises(KeyboardInterrupt):
            dsrf.run_all(run, None, with_camera)
    assert dsrf.run_all(run, None, with_camera).model.read_bytes() == whole.model.read_bytes()


@pytest.mark.parametrize(
    "changes",
    [
        {"recipe": "paper", "reflow.iters": 2, "reflow.batch_size": 8, "pairs.count": 8, "pairs.solver.steps": 2},
        {"refine.iters": 2, "refine.batch_size": 8, "pairs.real": 0.5},
        {"train.label_dropout": 0.2, "pairs.guidance": 2, "student": "policy-net"},
    ],
)
def test_the_other_stages_take_a_policy(with_camera, tmp_path, no_page, changes):
    report = dsrf.run_all(dsrf.Run(tmp_path / "run", "cpu"), None, with_camera | changes)
    assert all(np.isfinite(score.value) for score in report.scores)


def test_a_base_model_from_elsewhere_says_how_its_data_is_cut(with_camera, tmp_path, messages):
    own = {"data.target": "goal", "data.given": "camera,position[:1]"}
    base = dsrf.train(dsrf.Run(tmp_path / "first", "cpu"), None, with_camera | own)
    request = {"data.path": with_camera["data.path"], "data.horizon": 9}
    job = Job.planned(dsrf.Run(tmp_path / "second", "cpu"), None, request, dsrf.load_model(base))
    assert job.data.fingerprint == job.imported.spec.lineage[0]["data"]
    assert any("--horizon 9 has no effect" in text for text in messages)


def test_integer_actions_stay_whole_and_in_range(tmp_path):
    random = np.random.default_rng(0)
    frames = random.integers(256, size=(60, 8, 400, 1), dtype=np.uint8)  # It cannot shrink to data.max_size.
    np.savez(path := tmp_path / "demos.npz", action=random.integers(40, size=60), line=frames, episode_ends=[30, 60])
    settings = {"data.path": path, "data.given": "line", **WINDOWS, **BRIEF, **SMALL}
    actions = dsrf.load_model(dsrf.train(dsrf.Run(tmp_path / "run", "cpu"), None, settings)).sample(
        99, steps=9, given=frames[:2]
    )
    assert actions.shape == (99, 4) and set(actions.flat) <= set(range(40)) and len(set(actions.flat)) > 20
