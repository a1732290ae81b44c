"""Three tasks of the simulation-based inference benchmark (Lueckmann and others, 2021), scored from the ONNX file.

    pip install scikit-learn && pip install --no-deps --target SBIBM sbibm
    python experiments/posteriors.py TASK SBIBM OUT [--nfe 4]

The score is sbibm's classifier two-sample test (C2ST) against its reference posteriors, where 0.5 is perfect. The
simulators follow the paper's appendix. With `--nfe`, the run starts from a copy of the one-step run's teacher.
"""

import argparse
import importlib.util
import runpy
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import cross_val_score

import dsrf
from dsrf_export import Sampler

OBSERVATIONS, SAMPLES, TEACHER_STEPS = (1, 2, 3), 10_000, 100
STUDY_OBSERVATIONS = (4, 5, 6)


def gaussian_mixture(random: np.random.Generator, count: int = 10_000) -> tuple[np.ndarray, np.ndarray]:
    theta = random.uniform(-10, 10, (count, 2))
    return theta, theta + random.choice([1, 0.1], (count, 1)) * random.standard_normal((count, 2))


def two_moons(random: np.random.Generator, count: int = 10_000) -> tuple[np.ndarray, np.ndarray]:
    theta = random.uniform(-1, 1, (count, 2))
    angle, radius = random.uniform(-np.pi / 2, np.pi / 2, count), random.normal(0.1, 0.01, count)
    shift = np.stack([-np.abs(theta.sum(axis=1)), theta[:, 1] - theta[:, 0]], axis=1) / np.sqrt(2)
    return theta, np.stack([radius * np.cos(angle) + 0.25, radius * np.sin(angle)], axis=1) + shift


def slcp(random: np.random.Generator, count: int = 100_000) -> tuple[np.ndarray, np.ndarray]:
    theta = random.uniform(-3, 3, (count, 5))
    (first, second), correlation = random.standard_normal((2, count, 4)), np.tanh(theta[:, 4:])
    draws = np.stack([first, correlation * first + np.sqrt(1 - correlation**2) * second], axis=2)
    return theta, (theta[:, None, :2] + theta[:, None, 2:4] ** 2 * draws).reshape(count, 8)


TASKS = {task.__name__: task for task in (gaussian_mixture, two_moons, slcp)}


def reference(sbibm: Path, task: str, number: int) -> tuple[np.ndarray, np.ndarray]:
    """An observation, and samples of its posterior."""
    folder = sbibm / "sbibm" / "tasks" / task / "files" / f"num_observation_{number}"
    x, theta = (
        np.loadtxt(folder / name, np.float32, delimiter=",", skiprows=1, ndmin=2)
        for name in ("observation.csv", "reference_posterior_samples.csv.bz2")
    )
    return x, theta


def two_moons_score(policy: Callable[..., np.ndarray]) -> list[float]:
    """For `dsrf study --score`, with SBIBM on PYTHONPATH: a random forest's C2ST, negated so that higher is better."""
    sbibm, scores = Path(str(importlib.util.find_spec("sbibm").origin)).parents[1], []
    for x, posterior in (reference(sbibm, "two_moons", number) for number in STUDY_OBSERVATIONS):
        rows, is_real = np.concatenate([policy({"x": x}, 2000), posterior[:2000]]), np.arange(4000) >= 2000
        forest = RandomForestClassifier(30, min_samples_leaf=10, random_state=0)
        scores.append(-cross_val_score(forest, rows, is_real, cv=3).mean())
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    for name in ("sbibm", "out"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--nfe", type=int)
    parser.add_argument("--folds", type=int, default=5)
    arguments, flags = parser.parse_known_args()  # The others go to `dsrf run`.
    task, out = arguments.task, arguments.out
    out.mkdir(exist_ok=True)
    theta, x = TASKS[task](np.random.default_rng(0))
    np.savez(data := out / f"{task}.npz", theta=theta.astype(np.float32), x=x.astype(np.float32))
    run = out / (f"{task}-{arguments.nfe}" if arguments.nfe else task)
    if arguments.nfe and not run.exists():
        shutil.copytree(out / task, run)
    flags += ["--nfe", str(arguments.nfe), "--overwrite"] if arguments.nfe else []
    command = [sys.executable, "-m", "dsrf_cli", "run", "--data", str(data), "--given", "x", "--run", str(run)]
    subprocess.run([*command, *flags], check=True)

    c2st = runpy.run_path(str(arguments.sbibm / "sbibm" / "metrics" / "c2st.py"))["c2st"]
    samplers = {"export": lambda x: Sampler(run / "generator.onnx").sample(SAMPLES, seed=0, given=x)}
    if not arguments.nfe:
        teacher = dsrf.load_model(run / "models" / "base.safetensors")
        samplers["teacher"] = lambda x: teacher.sample(SAMPLES, seed=0, steps=TEACHER_STEPS, given=x)
    for name, sample in samplers.items():
        scores = [
            c2st(torch.from_numpy(posterior), torch.from_numpy(sample(x)), n_folds=arguments.folds).item()
            for x, posterior in (reference(arguments.sbibm, task, number) for number in OBSERVATIONS)
        ]
        print(f"{run.name}, {name}: C2ST {np.mean(scores):.3f}, from {np.round(scores, 3)}", flush=True)


if __name__ == "__main__":
    main()
