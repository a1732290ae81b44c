"""Made-up problems with known answers, judged through the ONNX file: python experiments/arrays.py paths|gaussian|fields

Any further arguments go to `dsrf run`, as in `--minutes 3`. The data and the run go into the working folder.
"""

import subprocess
import sys
from collections.abc import Callable

import numpy as np
import onnxruntime
from scipy.ndimage import gaussian_filter

Draw = Callable[..., np.ndarray]

ROWS, STEPS = 5000, 32
MIXING = np.array([[1.0, 0.5, 0], [-2, 0, 1], [0.3, 0.3, 0.3], [0, 4, -1]])
NOISE = np.array([[0.5, 0, 0, 0], [0.4, 0.3, 0, 0], [0, -0.2, 0.2, 0], [0.5, 0, 0.5, 1]])
SCALES, SMOOTHING = (0.1, 1, 3, 10), (1, 2, 3, 1.5)


def make_paths(random: np.random.Generator, count: int) -> dict[str, np.ndarray]:
    """From the origin to a goal near (10, 0), above or below an obstacle half-way."""
    goal, s = random.uniform((8, -2), (12, 2), (count, 2)), np.linspace(0, 1, STEPS)
    paths = goal[:, None] * s[:, None]
    detour = random.choice((-1, 1), count) * random.uniform(1.5, 2.5, count)
    paths[..., 1] += detour[:, None] * np.sin(np.pi * s)
    paths += 0.1 * random.standard_normal((count, 1, 2)) * np.sin(2 * np.pi * s)[:, None]
    return {"paths": paths, "goal": goal}


def judge_paths(draw: Draw, random: np.random.Generator) -> None:
    goal = make_paths(random, 4000)["goal"]
    paths = draw(len(goal), goal)
    detour = paths[:, STEPS // 2, 1] - goal[:, 1] / 2
    print(f"median miss: {np.median(np.linalg.norm(paths[:, -1] - goal, axis=1)) / 4:.2%} of the goals' range")
    print(f"above: {(detour > 0).mean():.1%}; within 1 of the obstacle's middle: {(np.abs(detour) < 1).mean():.1%}")


def make_gaussian(random: np.random.Generator, count: int) -> dict[str, np.ndarray]:
    given = random.standard_normal((4 * count, 3))
    return {"x": given @ MIXING.T + random.standard_normal((4 * count, 4)) @ NOISE.T, "given": given}


def judge_gaussian(draw: Draw, random: np.random.Generator) -> None:
    errors, covariance = [], NOISE @ NOISE.T
    for given in random.standard_normal((20, 3)):
        rows = draw(20_000, np.tile(given, (20_000, 1)))
        pairs = ((rows.mean(axis=0), MIXING @ given), (np.cov(rows.T), covariance))
        errors.append([np.linalg.norm(found - wanted) / np.linalg.norm(wanted) for found, wanted in pairs])
    for name, values in zip(("mean", "covariance"), np.transpose(errors), strict=True):
        print(f"the {name}'s error over 20 conditions: median {np.median(values):.1%}, largest {values.max():.1%}")


def make_fields(random: np.random.Generator, count: int) -> dict[str, np.ndarray]:
    """Four channels of 16 x 24. The last is squared, so it is no Gaussian."""
    noise = random.standard_normal((4, count, 16, 24))
    smooth = [
        gaussian_filter(part, (0, width, width), mode="wrap") for part, width in zip(noise, SMOOTHING, strict=True)
    ]
    smooth[3] = (smooth[3] + smooth[1]) ** 2
    return {"fields": np.stack([scale * part / part.std() for part, scale in zip(smooth, SCALES, strict=True)], axis=1)}


def judge_fields(draw: Draw, random: np.random.Generator) -> None:
    def correlations(fields: np.ndarray) -> np.ndarray:
        pairs = ((fields[..., 1:, :], fields[..., :-1, :]), (fields[..., 1:], fields[..., :-1]))
        return np.array([[np.corrcoef(a[:, c].ravel(), b[:, c].ravel())[0, 1] for c in range(4)] for a, b in pairs])

    ours, real = draw(1000), make_fields(random, 1000)["fields"]
    print("each channel's spread over the data's:", (ours.std(axis=(0, 2, 3)) / real.std(axis=(0, 2, 3))).round(3))
    print(
        "the largest error of its neighbours' correlation:",
        np.abs(correlations(ours) - correlations(real)).max(0).round(3),
    )


PROBLEMS = {
    "paths": (make_paths, judge_paths, ["--given", "goal"]),
    "gaussian": (make_gaussian, judge_gaussian, ["--given", "given"]),
    "fields": (make_fields, judge_fields, []),
}


def main(name: str, *flags: str) -> None:
    (make, judge, given), random = PROBLEMS[name], np.random.default_rng(0)
    np.savez(f"{name}.npz", **{key: rows.astype(np.float32) for key, rows in make(random, ROWS).items()})
    subprocess.run(
        [sys.executable, "-m", "dsrf_cli", "run", "--data", f"{name}.npz", "--run", name, *given, *flags], check=True
    )
    session = onnxruntime.InferenceSession(f"{name}/generator.onnx", providers=["CPUExecutionProvider"])

    def draw(count: int, condition: np.ndarray | None = None) -> np.ndarray:
        feeds = {"noise": random.standard_normal((count, *session.get_inputs()[0].shape[1:]), np.float32)}
        return session.run(None, feeds if condition is None else feeds | {"condition": condition.astype(np.float32)})[0]

    judge(draw, random)


if __name__ == "__main__":
    main(*sys.argv[1:])
