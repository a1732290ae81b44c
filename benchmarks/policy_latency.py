"""The time for one chunk of actions at batch 1: lerobot's own samplers beside one-step exports, on one thread.

Run it in a venv that has lerobot 0.4 and onnxruntime. Each side's time includes its normalisation and its encoders.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import onnxruntime
import torch
from _harness import cpu_name, duration, table
from lerobot.configs.policies import PreTrainedConfig
from lerobot.policies.diffusion.modeling_diffusion import DiffusionPolicy
from lerobot.policies.factory import make_pre_post_processors

DTYPES = {"tensor(float)": np.float32, "tensor(uint8)": np.uint8, "tensor(int64)": np.int64}


def lerobot_sampler(folder: Path, scheduler: str, steps: int) -> Callable[[], object]:
    config = PreTrainedConfig.from_pretrained(folder)
    config.device, config.noise_scheduler_type, config.num_inference_steps = "cpu", scheduler, steps
    policy = DiffusionPolicy.from_pretrained(folder, config=config)
    on_cpu = {"device_processor": {"device": "cpu"}}
    before, after = make_pre_post_processors(config, folder, preprocessor_overrides=on_cpu)
    observation = {name: torch.rand(1, *feature.shape) for name, feature in config.input_features.items()}

    def chunk() -> object:
        policy.reset()  # So that the next action needs a new chunk.
        return after(policy.select_action(before(dict(observation))))

    return chunk


def export_sampler(path: Path) -> Callable[[], object]:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    (noise, *inputs), random = session.get_inputs(), np.random.default_rng(0)
    given = {one.name: random.uniform(0, 255, (1, *one.shape[1:])).astype(DTYPES[one.type]) for one in inputs}
    return lambda: session.run(None, {"noise": random.standard_normal((1, *noise.shape[1:]), np.float32), **given})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("policy", type=Path, help="The folder pretrained_model.")
    parser.add_argument("exports", type=Path, nargs="+")
    parser.add_argument("--rounds", type=int, default=100)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    # With its calls in each round. The samplers take turns, so that a slow spell hits all alike.
    samplers = {
        "lerobot, DDPM in 100 steps": (lerobot_sampler(arguments.policy, "DDPM", 100), 1),
        "lerobot, DDIM in 10 steps": (lerobot_sampler(arguments.policy, "DDIM", 10), 2),
        **{str(path): (export_sampler(path), 10) for path in arguments.exports},
    }
    seconds: dict[str, list[float]] = {name: [] for name in samplers}
    for _ in range(1 + arguments.rounds):
        for name, (sample, calls) in samplers.items():
            for _ in range(calls):
                started = time.perf_counter()
                sample()
                seconds[name].append(time.perf_counter() - started)
    times = {name: np.percentile(seconds[name][calls:], [50, 99]) for name, (_, calls) in samplers.items()}
    (ddpm, _), (ddim, _), *_ = times.values()
    rows = [
        [name, duration(median), duration(p99), f"{ddpm / median:,.0f}x", f"{ddim / median:,.1f}x"]
        for name, (median, p99) in times.items()
    ]
    print(table(["sampler", "median", "99th percentile", "against 100 steps", "against 10"], rows))
    print(
        f"\nMeasured on: {cpu_name()}, one thread, PyTorch {torch.__version__}, onnxruntime {onnxruntime.__version__}."
    )


if __name__ == "__main__":
    main()
