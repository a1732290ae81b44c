"""Score a PushT policy in gym-pusht, and draw it as a GIF. It needs `pip install gym-pusht 'pymunk<7'`.

The score is the mean over starts of the best reward within 300 steps, taking 8 actions of each chunk.
`dsrf eval --score experiments.pusht:score` gives it for a model, and this script for an ONNX file.
"""

import argparse
from collections import deque
from collections.abc import Callable
from pathlib import Path

import numpy as np
import onnxruntime
from gym_pusht.envs import PushTEnv
from PIL import Image

STEPS, TAKEN, HISTORY = 300, 8, 2
KEYPOINTS = np.array(
    [
        [9.27, -60.99, 60.91, -0.27, -14.07, 39.0, -39.97, -16.83, 23.54],
        [90.04, -1.19, -1.39, 25.54, 122.82, 32.86, 32.73, 62.86, -1.7],
    ]
).T
"""The dataset's nine keypoints, in the block's own frame."""

Policy = Callable[[dict[str, np.ndarray]], np.ndarray]


def keypoints(state: np.ndarray) -> np.ndarray:
    cos, sin = np.cos(state[4]), np.sin(state[4])
    return (KEYPOINTS @ np.array([[cos, sin], [-sin, cos]]) + state[2:4]).astype(np.float32)


OBSERVATIONS: dict[str, Callable[[PushTEnv], np.ndarray]] = {
    "state": lambda env: env.get_obs()[:2].astype(np.float32),
    "keypoint": lambda env: keypoints(env.get_obs()),
    "img": lambda env: env._render(),
    "observation.state": lambda env: env.get_obs()[:2].astype(np.float32),
    "observation.environment_state": lambda env: keypoints(env.get_obs()).ravel(),
    "observation.image": lambda env: env._render(),
}


def rollout(policy: Policy, names: list[str], seed: int, film: list[np.ndarray] | None = None) -> float:
    """The best reward of one episode."""
    env, best = PushTEnv(visualization_width=256, visualization_height=256), 0.0
    env.reset(seed=seed)
    history = deque([{name: OBSERVATIONS[name](env) for name in names}] * HISTORY, HISTORY)
    for start in range(0, STEPS, TAKEN):
        chunk = policy({name: np.stack([step[name] for step in history])[None] for name in names})[0]
        for step, action in enumerate(chunk[: min(TAKEN, STEPS - start)]):
            _, reward, done, *_ = env.step(action)
            best = max(best, reward)
            if film is not None:
                film.append(env.render())
            if done:
                return best
            if step >= TAKEN - HISTORY:  # No chunk sees the other steps, and drawing them is slow.
                history.append({name: OBSERVATIONS[name](env) for name in names})
    return best


def score(policy: Policy) -> list[float]:
    """For `--score`."""
    return [rollout(policy, policy.inputs, seed) for seed in range(100_000, 100_100)]


def study_score(policy: Policy) -> list[float]:
    """For `dsrf study --score`, which calls it dozens of times. Each of a study's seeds has other starts."""
    return [rollout(policy, policy.inputs, policy.seed + start) for start in range(24)]


def onnx_policy(path: Path) -> tuple[Policy, list[str]]:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    (noise, *inputs), random = session.get_inputs(), np.random.default_rng(0)

    def policy(given: dict[str, np.ndarray]) -> np.ndarray:
        return session.run(["sample"], {"noise": random.standard_normal((1, *noise.shape[1:]), np.float32), **given})[0]

    return policy, [one.name for one in inputs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("policy", type=Path)
    parser.add_argument("--starts", type=int, default=300)
    parser.add_argument("--first", type=int, default=100_000, help="The seed of the first start.")
    parser.add_argument("--gif", type=Path, help="Draw the first three starts.")
    arguments = parser.parse_args()
    policy, names = onnx_policy(arguments.policy)
    film: list[np.ndarray] = []
    seeds = range(arguments.first, arguments.first + arguments.starts)
    rewards = np.array(
        [rollout(policy, names, seed, film if arguments.gif and seed in seeds[:3] else None) for seed in seeds]
    )
    error = rewards.std(ddof=1) / np.sqrt(len(rewards))
    print(f"Score {rewards.mean():.3f} ± {error:.3f} over {len(rewards)} starts; {(rewards == 1).mean():.0%} succeed.")
    if arguments.gif:
        first, *others = (Image.fromarray(frame).quantize(16) for frame in film[::2])
        first.save(arguments.gif, save_all=True, append_images=others, duration=80, loop=0, optimize=True)


if __name__ == "__main__":
    main()
