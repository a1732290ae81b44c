"""Record lerobot's own actions for policies with made-up weights. Run it in a venv that has lerobot 0.4."""

import json
import tempfile
import zlib
from pathlib import Path

import numpy as np
import torch

STATE, SCENE, CAMERAS = "observation.state", "observation.environment_state", ["observation.top", "observation.wrist"]
TINY = {"down_dims": (8, 16), "horizon": 8, "n_action_steps": 4, "diffusion_step_embed_dim": 8, "device": "cpu"}
VARIANTS = {
    "plain": {},
    "cameras": {
        "n_obs_steps": 3,
        "resize_shape": (40, 48),
        "crop_ratio": 0.83,
        "use_separate_rgb_encoder_per_camera": True,
        "spatial_softmax_num_keypoints": 4,
        "use_film_scale_modulation": False,
        "prediction_type": "sample",
        "kernel_size": 3,
        "n_groups": 4,
        "clip_sample_range": 0.8,
    },
}


def made_up(name, shape):
    """The same values on any machine, so that the record needs only the shapes."""
    values = np.random.default_rng(zlib.crc32(name.encode())).standard_normal(shape, np.float32)
    if name.endswith("pos_grid"):
        return torch.cartesian_prod(torch.linspace(-1, 1, 2), torch.linspace(-1, 1, 2)).flip(1)
    scale = float(np.prod(shape[1:])) ** -0.5 if len(shape) > 1 else 0.2
    return torch.from_numpy(values * scale) + (len(shape) == 1 and name.endswith("weight"))


def observations(config, count=3):
    random, given = np.random.default_rng(0), {}
    for name, feature in config["input_features"].items():
        shape = (count, config["n_obs_steps"], *feature["shape"][1:], feature["shape"][0])
        given[name] = random.integers(256, size=shape, dtype=np.uint8 if name in CAMERAS else np.int64)
        given[name] = given[name] if name in CAMERAS else given[name].astype(np.float32)
    given[STATE][..., 2] = 7  # A constant joint.
    return random.standard_normal((count, config["horizon"], 2), np.float32), given


def record(options, has_cameras):
    from lerobot.configs.types import FeatureType, NormalizationMode, PolicyFeature
    from lerobot.policies.diffusion.modeling_diffusion import DiffusionConfig, DiffusionPolicy
    from lerobot.policies.factory import make_pre_post_processors
    from safetensors.torch import load_file

    features = {SCENE: PolicyFeature(FeatureType.ENV, (4,)), STATE: PolicyFeature(FeatureType.STATE, (3,))}
    features |= {name: PolicyFeature(FeatureType.VISUAL, (3, 50, 70)) for name in CAMERAS if has_cameras}
    actions = {"action": PolicyFeature(FeatureType.ACTION, (2,))}
    config = DiffusionConfig(input_features=features, output_features=actions, **TINY, **options)
    config.noise_scheduler_type = "DDIM"
    if has_cameras:
        config.normalization_mapping |= {"ENV": NormalizationMode.MEAN_STD, "ACTION": NormalizationMode.QUANTILES}
    stats = {
        STATE: {"min": [0, 10, 7], "max": [255, 300, 7]},
        SCENE: {"mean": [100, 120, 130, 90], "std": [50, 60, 70, 80]},
        "action": {"min": [10, -3], "max": [500, -1], "q01": [20, -2.5], "q99": [400, -1.5]},
        **{
            name: {"mean": [[[0.4]], [[0.5]], [[at / 2]]], "std": [[[0.2]], [[0.3]], [[0.4]]]}
            for at, name in enumerate(CAMERAS)
        },
    }
    stats = {key: {name: torch.tensor(values).float() for name, values in one.items()} for key, one in stats.items()}
    policy, (before, after) = DiffusionPolicy(config).eval(), make_pre_post_processors(config, dataset_stats=stats)
    shapes = {name: list(tensor.shape) for name, tensor in policy.state_dict().items()}
    policy.load_state_dict({name: made_up(name, shape) for name, shape in shapes.items()})
    with tempfile.TemporaryDirectory() as folder:
        for part in (config, before, after):
            part.save_pretrained(folder)
        files = {file.name: json.loads(file.read_text()) for file in Path(folder).glob("*.json")}
        for file in Path(folder).glob("*.safetensors"):
            files[file.name] = {name: tensor.tolist() for name, tensor in load_file(file).items()}
    noise, given = observations(files["config.json"])
    batch = {name: torch.from_numpy(rows) for name, rows in given.items()}
    batch = before({name: rows.movedim(-1, 2) / 255 if name in CAMERAS else rows for name, rows in batch.items()})
    if has_cameras:
        batch["observation.images"] = torch.stack([batch[name] for name in CAMERAS], dim=2)
    found = {}
    for steps in (7, 100):
        policy.diffusion.num_inference_steps = steps
        found[steps] = after(policy.diffusion.generate_actions(batch, torch.from_numpy(noise))).tolist()
    return {"files": files, "shapes": shapes, "actions": found}


if __name__ == "__main__":
    with torch.no_grad():
        records = {name: record(options, name == "cameras") for name, options in VARIANTS.items()}
    Path(__file__).with_name("lerobot.json").write_text(json.dumps(records, separators=(",", ":")))
