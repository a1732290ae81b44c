"""Reaching demonstrations whose rows are a position and a quaternion, and a policy for them in a closed loop.

By default they are made up: four tasks, each with nine curved demonstrations, and quaternions of either sign.
`--real` takes a real arm's instead, from RoboTasks (Auddy and others): datasets/robottasks/pos_ori in
github.com/sayantanauddy/clfd. The simulated arm goes wherever it is told. It is at the goal within 3 cm and 15 degrees,
and has twice the time of a demonstration.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
from scipy.spatial.transform import Rotation

TASKS, DEMONSTRATIONS, STEPS, ROLLOUTS = 4, 9, 100, 200
NEAR, ALIGNED = 0.03, np.radians(15)


def reach(task: int, random: np.random.Generator) -> np.ndarray:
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
    position += random.normal(0, 1e-4, position.shape)
    return np.concatenate([position, rotation.as_quat() * random.choice([-1, 1])], axis=1).astype(np.float32)


def real_arm(folder: Path, every: int) -> list[np.ndarray]:
    """The demonstrations of each task in turn, in metres."""
    tasks = [np.load(file)[:, ::every] * np.repeat([0.01, 1], [3, 4]) for file in sorted(folder.glob("*.npy"))]
    return [episode.astype(np.float32) for task in tasks for episode in task]


def closed_loop(policy: Path, examples: list[np.ndarray], tasks: np.ndarray, taken: int) -> str:
    """Each rollout starts about 5 mm from where its example does, and should end where that does."""
    session, random = onnxruntime.InferenceSession(policy, providers=["CPUExecutionProvider"]), np.random.default_rng(1)
    starts, goals = (np.array([one[at] for one in examples]) for at in (0, -1))
    starts[:, :3] += random.normal(0, 0.005, (len(starts), 3))
    path = [starts, starts]
    while len(path) < 2 * np.mean(list(map(len, examples))):
        noise = random.standard_normal((len(starts), *session.get_inputs()[0].shape[1:]), np.float32)
        given = {"pose": np.stack(path[-2:], axis=1), "task": tasks[:, None].repeat(2, axis=1)}
        path += list(session.run(["sample"], {"noise": noise, **given})[0].swapaxes(0, 1)[:taken])
    positions, quaternions = np.split(np.array(path), [3], axis=2)
    distances = np.linalg.norm(positions - goals[:, :3], axis=2)
    there = (distances < NEAR) & (np.abs((quaternions * goals[:, 3:]).sum(axis=2)) > np.cos(ALIGNED / 2))
    return (
        f"Taking {taken}: {there.any(axis=0).mean():.1%} reach the goal, and {there[-1].mean():.1%} end there. "
        f"No pose is over {distances.max():.2f} m from its goal, and quaternions are within "
        f"{np.abs(np.linalg.norm(quaternions, axis=2) - 1).max():.1e} of unit length."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--real", type=Path)
    parser.add_argument("--every", type=int, default=10, help="Keep one in so many of the real arm's 1,000 steps.")
    arguments, flags = parser.parse_known_args()
    folder, random, tasks = arguments.folder, np.random.default_rng(0), np.arange(TASKS).repeat(DEMONSTRATIONS)
    chosen = np.arange(ROLLOUTS) % len(tasks)
    if arguments.real:
        episodes = real_arm(arguments.real, arguments.every)
        examples = [episodes[at] for at in chosen]
    else:
        episodes, examples = ([reach(task, random) for task in one] for one in (tasks, tasks[chosen]))
    lengths = list(map(len, episodes))
    folder.mkdir(parents=True, exist_ok=True)
    np.savez(
        folder / "reach.npz", pose=np.concatenate(episodes), task=tasks.repeat(lengths), episode_ends=np.cumsum(lengths)
    )
    command = "run --data reach.npz --target pose --given pose,task --history 2 --horizon 8 --minutes 3"
    subprocess.run([sys.executable, "-m", "dsrf_cli", *command.split(), *flags], cwd=folder, check=True)
    for taken in (8, 4, 1):
        print(closed_loop(folder / "dsrf-run" / "generator.onnx", examples, tasks[chosen], taken))


if __name__ == "__main__":
    main()
