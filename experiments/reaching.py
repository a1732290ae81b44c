"""Made-up reaching demonstrations whose rows are a position and a quaternion, and a policy for them in a closed loop.

Each of four tasks has a goal pose and nine curved demonstrations, saved with quaternions of either sign. The arm goes
wherever it is told. A rollout succeeds if it ends within 3 cm and 10 degrees of the goal, after twice a demonstration's time.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
from scipy.spatial.transform import Rotation

TASKS, DEMONSTRATIONS, STEPS, ROLLOUTS = 4, 9, 100, 200
NEAR, ALIGNED = 0.03, np.radians(10)


def reach(task: int, random: np.random.Generator, jitter: float) -> np.ndarray:
    """One demonstration `(steps, 7)`. It starts and ends at rest, and wobbles on the way as a hand does."""
    own = np.random.default_rng(task)
    goal, start, bend = own.uniform(-0.15, 0.15, (3, 3)) + np.array([[0.6, 0.25, 0.2], [0.4, -0.25, 0.4], [0, 0, 0.1]])
    end, turn = Rotation.random(rng=own), own.normal(0, 0.7, 3)
    time = np.linspace(0, 1, random.integers(STEPS - 20, STEPS + 20))[:, None]
    share, arc = 10 * time**3 - 15 * time**4 + 6 * time**5, np.sin(np.pi * time) ** 2
    wobble = arc * np.sin(2 * np.pi * (random.uniform(1, 3, 6) * time + random.random(6)))
    start, goal = start + random.normal(0, 0.04, 3), goal + random.normal(0, 0.003, 3)
    position = start + share * (goal - start) + arc * (bend + random.normal(0, 0.02, 3)) + 0.01 * wobble[:, :3]
    rotation = end * Rotation.from_rotvec((1 - share) * (turn + random.normal(0, 0.15, 3)) + 0.03 * wobble[:, 3:])
    position += random.normal(0, jitter, position.shape)
    return np.concatenate([position, rotation.as_quat() * random.choice([-1, 1])], axis=1).astype(np.float32)


def closed_loop(session: onnxruntime.InferenceSession, taken: int, jitter: float) -> str:
    random, tasks = np.random.default_rng(1), np.arange(ROLLOUTS) % TASKS
    fresh = [reach(task, random, jitter) for task in tasks]
    path, goals = [np.array([one[0] for one in fresh])] * 2, np.array([one[-1] for one in fresh])
    while len(path) < 2 * STEPS:
        noise = random.standard_normal((ROLLOUTS, *session.get_inputs()[0].shape[1:]), np.float32)
        given = {"pose": np.stack(path[-2:], axis=1), "task": tasks[:, None].repeat(2, axis=1)}
        path += list(session.run(["sample"], {"noise": noise, **given})[0].swapaxes(0, 1)[:taken])
    poses = np.array(path)
    angles = 2 * np.arccos(np.abs((poses[..., 3:] * goals[:, 3:]).sum(axis=2)).clip(max=1))
    there = (np.linalg.norm(poses[..., :3] - goals[:, :3], axis=2) < NEAR) & (angles < ALIGNED)
    return (
        f"Taking {taken}: {there.any(axis=0).mean():.1%} reach the goal and {there[-1].mean():.1%} end there. The farthest "
        f"pose is {np.linalg.norm(poses[..., :3] - goals[:, :3], axis=2).max():.2f} m from its goal, and quaternions are within "
        f"{np.abs(np.linalg.norm(poses[..., 3:], axis=2) - 1).max():.1e} of unit length."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--jitter", type=float, default=1e-4, help="The std of the sensor's noise, in metres.")
    arguments, flags = parser.parse_known_args()
    folder, random, tasks = arguments.folder, np.random.default_rng(0), np.arange(TASKS).repeat(DEMONSTRATIONS)
    folder.mkdir(parents=True, exist_ok=True)
    episodes = [reach(task, random, arguments.jitter) for task in tasks]
    lengths = list(map(len, episodes))
    np.savez(
        folder / "reach.npz", pose=np.concatenate(episodes), task=tasks.repeat(lengths), episode_ends=np.cumsum(lengths)
    )
    command = "run --data reach.npz --target pose --given pose,task --history 2 --horizon 8 --minutes 3"
    subprocess.run([sys.executable, "-m", "dsrf_cli", *command.split(), *flags], cwd=folder, check=True)
    session = onnxruntime.InferenceSession(folder / "dsrf-run" / "generator.onnx", providers=["CPUExecutionProvider"])
    for taken in (8, 4, 1):
        print(closed_loop(session, taken, arguments.jitter))


if __name__ == "__main__":
    main()
