"""Send SIGKILL to `dsrf run` at random moments, and compare the end result with an undisturbed run's, bit for bit.

python benchmarks/kills.py [KILLS]

The kills are shared among small runs that cover every space and every stage. Those of images download a ResNet-50.
"""

import collections
import hashlib
import os
import random
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from _harness import report
from safetensors.numpy import load_file
from sklearn.datasets import load_digits


@dataclass(frozen=True)
class Stage:
    """With a pattern for a file that shows it has begun, and the file that shows it has ended."""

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


TRAINING = learning("training", "base")
ONE_STEP = [pairs("reflow-1", "distilled"), learning("distillation", "distilled"), learning("refinement", "refined")]
SMALL_IMAGES = """
pairs = { count = 640, batch_size = 16, solver = { name = "euler", steps = 4 } }
distill = { iters = 150, batch_size = 16 }
refine = { iters = 30, batch_size = 8, reference_count = 64 }
eval = { nfe = [1, 5], count = 1000, reference_count = 200, features = "pixels" }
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


def start(folder: Path, *arguments: str) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "dsrf_cli", "run", *arguments, "--run", folder.name, "--device", "cpu"]
    with folder.with_suffix(".log").open("wb") as log:
        environment = {**os.environ, "OMP_NUM_THREADS": "1"}
        return subprocess.Popen(command, cwd=folder.parent, env=environment, stdout=log, stderr=log)


def fail(folder: Path, what: str) -> None:
    sys.exit(f"{what}. Its output:\n{folder.with_suffix('.log').read_text()}")


def place_of(job: Job, folder: Path) -> int:
    return next((at for at, stage in enumerate(job.stages) if not (folder / stage.ended).exists()), len(job.stages) - 1)


def kill_once(job: Job, folder: Path, arguments: list[str], place: int, delay: float) -> str:
    """Start the run, and kill it `delay` seconds after it has got going in the stage at `place`, or a later one."""

    def written() -> int:  # A run writes its settings again once it is past its imports.
        return config.stat().st_mtime_ns if (config := folder / "config.toml").exists() else 0

    before = written()
    with start(folder, *arguments) as process:
        while written() == before or not (place_of(job, folder) > place or any(folder.glob(job.stages[place].begun))):
            if process.poll() is not None:
                fail(folder, f"The run of {job.name} did not resume")
            time.sleep(0.002)
        time.sleep(delay)
        if process.poll() is not None:
            fail(folder, f"The run of {job.name} ended before its kill")
        process.kill()
    return job.stages[place_of(job, folder)].name


def results(folder: Path) -> dict[str, str]:
    """A checksum of each model, of the export, and of each coupling's pairs however they are sharded."""
    files = [*folder.glob("models/*.safetensors"), folder / "generator.onnx"]
    sums = {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in files}
    for coupling in folder.glob("pairs/*"):
        shards = [load_file(path) for path in sorted(coupling.glob("*.safetensors"))]
        rows = b"".join(shard[name].tobytes() for name in sorted(shards[0]) for shard in shards)
        sums[f"pairs/{coupling.name}"] = hashlib.sha256(rows).hexdigest()
    return sums


def try_job(number: int, kills: int, scratch: Path, draw: random.Random) -> list[str]:
    job, settings = JOBS[number], scratch / f"settings-{number}.toml"
    calm, killed = scratch / f"calm-{number}", scratch / f"killed-{number}"
    settings.write_text(f"resources.save_seconds = 0.03\n{job.settings}")
    arguments = [settings.name, *job.flags]
    places = (kill * len(job.stages) // kills for kill in range(kills))
    hit = collections.Counter(kill_once(job, killed, arguments, place, draw.uniform(0, 0.4)) for place in places)
    # A run that is sized to a time would get other counts if it began again.
    calm_arguments = [str(killed / "config.toml")] if "--minutes" in job.flags else arguments
    for folder, given in ((killed, arguments), (calm, calm_arguments)):
        if start(folder, *given).wait():
            fail(folder, f"The run of {job.name} failed")
    expected, found = results(calm), results(killed)
    if found != expected:
        sys.exit(f"For {job.name}, these differ: {sorted({name for name, _ in expected.items() ^ found.items()})}")
    return [job.name, ", ".join(f"{stage} {count}" for stage, count in hit.items()), str(len(expected))]


def main(kills: int) -> None:
    draw, stages = random.Random(0), np.cumsum([0, *(len(job.stages) for job in JOBS)])
    shares = np.diff(stages * kills // stages[-1]).tolist()
    with tempfile.TemporaryDirectory() as scratch:
        write_data(Path(scratch))
        lines = [try_job(number, share, Path(scratch), draw) for number, share in enumerate(shares)]
    report(["run", "kills in each stage", "equal models, couplings and exports"], lines)
    print(f"After {kills} kills, all equal the undisturbed runs'.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 50)
