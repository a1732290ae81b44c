"""Send SIGKILL to `dsrf run` and `dsrf study` at random moments, and compare with undisturbed runs, bit for bit.

python benchmarks/kills.py [KILLS [JOB ...]]

The kills are shared among small runs that cover every space and every stage. Those of images download a ResNet-50.
Each JOB is a position in `JOBS`; by default all run.
"""

import collections
import hashlib
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from _harness import report
from _kill_models import Voice
from safetensors.numpy import load_file
from sklearn.datasets import load_digits


@dataclass(frozen=True)
class Stage:
    """With patterns for a file that shows it has begun, and for one that shows it has ended."""

    name: str
    begun: str
    ended: str


def learning(name: str, model: str) -> Stage:
    return Stage(name, f"training/{model}/log.jsonl", f"models/{model}.safetensors")


def pairs(name: str, learner: str) -> Stage:
    return Stage("pairs", f"pairs/{name}/manifest.json", f"training/{learner}")


def ending(last_model: str) -> list[Stage]:
    scores = f"scores/{last_model}.json"
    return [
        Stage("export", ".generator.onnx.*", "exports/generator.json"),
        Stage("scores", "exports/generator.json", scores),
        Stage("report", scores, "report/report.html"),
    ]


@dataclass(frozen=True)
class Job:
    name: str
    settings: str
    stages: list[Stage]
    flags: tuple[str, ...] = ()
    before: str | None = None
    """A command that makes the base model, and is not killed."""
    command: str = "run"


def arm(name: str) -> Stage:
    return Stage(name, f"study/*/*{name}*/pairs/*/manifest.json", f"study/seed-2/*{name}*/scores.json")


TRAINING = learning("training", "base")
ONE_STEP = [pairs("reflow-1", "distilled"), learning("distillation", "distilled"), learning("refinement", "refined")]
SMALL_IMAGES = """
pairs = { count = 640, batch_size = 16, solver = { name = "euler", steps = 4 } }
distill = { iters = 150, batch_size = 16 }
refine = { iters = 30, batch_size = 8, reference_count = 64 }
eval = { nfe = [1, 5], count = 1000, reference_count = 200, features = "pixels" }
"""
SMALL_PAIRS = """
pairs = { count = 3200, batch_size = 16 }
distill = { iters = 300, batch_size = 32 }
eval = { nfe = [1, 5], count = 1000 }
"""
JOBS = [
    Job(
        "points, with a control",
        """
        preset = "demo"
        recipe = "paper"
        network = { width = 32, depth = 2 }
        train = { iters = 900, batch_size = 64 }
        pairs = { count = 6400, batch_size = 64 }
        reflow = { rounds = 1, iters = 700, batch_size = 64 }
        distill = { iters = 700, batch_size = 64 }
        refine = { iters = 300, batch_size = 64, adversarial = 1.0 }
        eval = { nfe = [1, 5], count = 4000 }
        tune = { enabled = true, share = 1.0, corrections = ["project"] }
        compare.vanilla = { pairs.correction = "none", distill = "none", refine = "none" }
        """,
        [
            TRAINING,
            Stage("tuning", "models/base.safetensors", "tuning/base.json"),
            pairs("reflow-1", "reflow-1"),
            learning("reflow", "reflow-1"),
            *ONE_STEP[1:],
            pairs("vanilla-1", "vanilla-1"),
            learning("reflow", "vanilla-1"),
            *ending("vanilla-1"),
        ],
    ),
    Job(
        "images with classes",
        f"network.width = 16\ntrain = {{ iters = 150, batch_size = 16 }}{SMALL_IMAGES}",
        [TRAINING, *ONE_STEP, *ending("refined")],
        ("--data", "digits.npz", "--conditional"),
    ),
    Job(
        "their student, without data",
        f'student = {{ name = "lean", width = 16 }}{SMALL_IMAGES}',
        [*ONE_STEP, *ending("refined")],
        ("--model", "calm-1/models/base.safetensors", "--recipe", "best"),
    ),
    Job(
        "a table given a column, sized to a time",
        "refine = { iters = 100, batch_size = 64 }\neval.count = 1000",
        [TRAINING, *ONE_STEP, *ending("refined")],
        ("--data", "table.csv", "--given", "kind", "--minutes", "0.7"),
    ),
    Job(
        "arrays given another",
        """
        train = { iters = 200, batch_size = 32 }
        pairs = { count = 3200, batch_size = 32 }
        distill = { iters = 200, batch_size = 32 }
        refine = { iters = 150, batch_size = 32 }
        eval = { nfe = [1, 5], count = 2000 }
        """,
        [TRAINING, *ONE_STEP, *ending("refined")],
        ("--data", "walks.npz", "--given", "goal"),
    ),
    Job(
        "episodes with a camera",
        f"network = {{ width = 32, blocks = 1, camera_width = 4 }}\ntrain.iters = 100{SMALL_PAIRS}",
        [TRAINING, *ONE_STEP[:2], *ending("distilled")],
        ("--data", "demos.npz", "--target", "action", "--given", "state,view", "--history", "2", "--horizon", "4"),
    ),
    Job(
        "a masked import",
        SMALL_PAIRS,
        [*ONE_STEP[:2], *ending("distilled")],
        ("--model", "base"),
        "import voice.pt --factory _kill_models:Voice --shape 4,T --call x,t,prior,valid --mask valid --given text.npz",
    ),
    Job(
        "latents",
        f"network.width = 16\ntrain = {{ iters = 300, batch_size = 16 }}{SMALL_IMAGES}",
        [
            Stage("encoding", "cache/latents/*/1.safetensors", "training/base/log.jsonl"),
            TRAINING,
            *ONE_STEP,
            *ending("refined"),
        ],
        ("--data", "digits.npz", "--autoencoder", "_kill_models:Patches"),
    ),
    Job(
        "a study",
        """
        preset = "demo"
        recipe = "paper"
        network = { width = 32, depth = 2 }
        train = { iters = 300, batch_size = 64 }
        pairs = { count = 1280, batch_size = 64 }
        reflow = { rounds = 1, iters = 200, batch_size = 64 }
        eval.count = 500
        """,
        [arm(name) for name in ("euler-20", "rk45", "project", "jitter", "scale", "midpoint")],
        ("--seeds", "2", "--alpha", "0.5", "--delta", "0.05"),
        "train SETTINGS",
        "study",
    ),
]


def write_data(folder: Path) -> None:
    draw, digits = np.random.default_rng(0), load_digits()
    np.savez(folder / "digits.npz", images=(digits.images * 15).astype(np.uint8), labels=digits.target)
    walks = draw.standard_normal((2000, 16, 2)).cumsum(axis=1).astype(np.float32)
    np.savez(folder / "walks.npz", walk=walks, goal=walks[:, -1])
    kinds, days = draw.integers(3, size=2000), np.datetime64("2024-01-01") + draw.integers(365, size=2000)
    prices = np.where(draw.random(2000) < 0.1, "", np.exp(kinds + draw.standard_normal(2000)).round(2).astype(str))
    lines = (f"{'abc'[kind]},{price},{day}\n" for kind, price, day in zip(kinds, prices, days, strict=True))
    (folder / "table.csv").write_text("kind,price,day\n" + "".join(lines))
    states, views = walks.reshape(-1, 2)[:3200], draw.integers(256, size=(3200, 16, 16, 3), dtype=np.uint8)
    np.savez(folder / "demos.npz", state=states, action=states + 1, view=views, episode_ends=np.arange(16, 3201, 16))
    valid = np.arange(24) <= draw.integers(24, size=(500, 1, 1))
    np.savez(folder / "text.npz", prior=draw.standard_normal((500, 4, 24), np.float32), valid=valid)
    torch.manual_seed(0)
    torch.save(Voice().state_dict(), folder / "voice.pt")


def start(folder: Path, *arguments: str) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "dsrf_cli", *arguments, "--run", folder.name, "--device", "cpu"]
    paths = os.pathsep.join([str(Path(__file__).absolute().parent), os.environ.get("PYTHONPATH", "")])
    # Each run has a cache of its own, so the killed run cannot borrow what another decoded or encoded.
    own = {"OMP_NUM_THREADS": "1", "PYTHONPATH": paths, "DSRF_TRUST_CODE": "1", "DSRF_CACHE": str(folder / "cache")}
    with folder.with_suffix(".log").open("wb") as log:
        environment = os.environ | own
        return subprocess.Popen(command, cwd=folder.parent, env=environment, stdout=log, stderr=log)


def fail(folder: Path, what: str) -> None:
    sys.exit(f"{what}. Its output:\n{folder.with_suffix('.log').read_text()}")


def has(folder: Path, pattern: str) -> bool:
    try:
        return any(folder.glob(pattern))
    except FileNotFoundError:  # A study deletes an arm's pairs meanwhile.
        return False


def place_of(job: Job, folder: Path) -> int:
    return next((at for at, stage in enumerate(job.stages) if not has(folder, stage.ended)), len(job.stages) - 1)


def kill_once(job: Job, folder: Path, arguments: list[str], place: int, delay: float) -> str:
    """Start the run, and kill it `delay` seconds after it has got going in the stage at `place`, or a later one."""

    def written() -> object:  # Once it is past its imports, a run writes its settings again, and a study new files.
        if job.command == "study":
            return list(os.walk(folder))
        return config.stat().st_mtime_ns if (config := folder / "config.toml").exists() else 0

    before = written()
    with start(folder, *arguments) as process:
        while written() == before or not (place_of(job, folder) > place or has(folder, job.stages[place].begun)):
            if process.poll() is not None:
                fail(folder, f"The run of {job.name} did not resume")
            time.sleep(0.002)
        time.sleep(delay)
        if process.poll() is not None:
            fail(folder, f"The run of {job.name} ended before its kill")
        process.kill()
    return job.stages[place_of(job, folder)].name


def results(job: Job, folder: Path) -> dict[str, str]:
    """A checksum of each model, export and study's score, and of each coupling's pairs however they are sharded."""
    files = [*folder.glob("**/models/*.safetensors"), *([folder / "generator.onnx"] if job.command == "run" else [])]
    sums = {str(path.relative_to(folder)): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}
    for path in folder.glob("study/*/*/scores.json"):  # The rest of the file has its timing.
        sums[str(path.relative_to(folder))] = str(json.loads(path.read_text())["value"])
    for coupling in folder.glob("pairs/*"):
        shards = [load_file(path) for path in sorted(coupling.glob("*.safetensors"))]
        rows = b"".join(shard[name].tobytes() for name in sorted(shards[0]) for shard in shards)
        sums[f"pairs/{coupling.name}"] = hashlib.sha256(rows).hexdigest()
    return sums


def try_job(number: int, kills: int, scratch: Path, draw: random.Random) -> list[str]:
    job, settings = JOBS[number], scratch / f"settings-{number}.toml"
    calm, killed = scratch / f"calm-{number}", scratch / f"killed-{number}"
    settings.write_text(f"resources.save_seconds = 0.03\n{job.settings}")
    arguments = [job.command, *[settings.name] * (job.command == "run"), *job.flags]
    for folder in (killed, calm) if job.before else ():
        if start(folder, *job.before.replace("SETTINGS", settings.name).split()).wait():
            fail(folder, f"The base model of {job.name} could not be made")
    places = (kill * len(job.stages) // kills for kill in range(kills))
    hit = collections.Counter(kill_once(job, killed, arguments, place, draw.uniform(0, 0.4)) for place in places)
    # A run that is sized to a time would get other counts if it began again.
    calm_arguments = ["run", str(killed / "config.toml")] if "--minutes" in job.flags else arguments
    for folder, given in ((killed, arguments), (calm, calm_arguments)):
        if start(folder, *given).wait():
            fail(folder, f"The run of {job.name} failed")
    expected, found = results(job, calm), results(job, killed)
    if found != expected:
        sys.exit(f"For {job.name}, these differ: {sorted({name for name, _ in expected.items() ^ found.items()})}")
    return [job.name, ", ".join(f"{stage} {count}" for stage, count in hit.items()), str(len(expected))]


def main(kills: int = 70, *numbers: int) -> None:
    draw, stages = random.Random(0), np.cumsum([0, *(len(job.stages) for job in JOBS)])
    shares, numbers = np.diff(stages * kills // stages[-1]).tolist(), numbers or tuple(range(len(JOBS)))
    with tempfile.TemporaryDirectory() as scratch:
        write_data(Path(scratch))
        lines = [try_job(number, shares[number], Path(scratch), draw) for number in numbers]
    report(["run", "kills in each stage", "equal files"], lines)
    print(f"After {sum(shares[number] for number in numbers)} kills, all equal the undisturbed runs'.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
