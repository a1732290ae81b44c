"""Save a lerobot diffusion policy's own DDIM actions, for `dsrf import POLICY --parity FILE`.

Run it in a venv that has lerobot 0.4. The observations come from the dataset, and go through lerobot's own processors.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from lerobot.configs.policies import PreTrainedConfig
from lerobot.datasets.lerobot_dataset import LeRobotDataset
from lerobot.policies.diffusion.modeling_diffusion import DiffusionPolicy
from lerobot.policies.factory import make_pre_post_processors


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("policy", type=Path, help="The folder pretrained_model.")
    parser.add_argument("dataset", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--steps", type=int, default=10)
    parser.add_argument("--count", type=int, default=64)
    arguments = parser.parse_args()
    config = PreTrainedConfig.from_pretrained(arguments.policy)
    config.device, config.noise_scheduler_type, config.num_inference_steps = "cpu", "DDIM", arguments.steps
    policy = DiffusionPolicy.from_pretrained(arguments.policy, config=config)
    on_cpu = {"device_processor": {"device": "cpu"}}
    before, after = make_pre_post_processors(config, arguments.policy, preprocessor_overrides=on_cpu)
    dataset = LeRobotDataset("local/data", arguments.dataset, video_backend="pyav")

    random = np.random.default_rng(0)
    firsts = random.choice(len(dataset) - config.n_obs_steps, arguments.count, replace=False).tolist()
    noise = random.standard_normal((len(firsts), config.horizon, *config.action_feature.shape), np.float32)
    rows = [[dataset[first + step] for step in range(config.n_obs_steps)] for first in firsts]
    given = {
        name: torch.stack([torch.stack([row[name] for row in history]) for history in rows])
        for name in config.input_features
    }
    batch = before(dict(given))
    if cameras := list(config.image_features):
        batch["observation.images"] = torch.stack([batch[name] for name in cameras], dim=2)
    sample = after(policy.diffusion.generate_actions(batch, torch.from_numpy(noise)))
    given |= {name: (255 * given[name]).round().byte().movedim(2, -1) for name in cameras}
    np.savez(arguments.out, noise=noise, sample=sample, steps=arguments.steps, **given)


if __name__ == "__main__":
    main()
