"""Write PushT's demonstrations as a LeRobot folder, with lerobot itself. Run it in a venv that has lerobot and zarr.

lerobot 0.4 writes the layout v3.0, and lerobot 0.3 writes v2.1.
"""

import argparse
import inspect
from pathlib import Path

import numpy as np
import zarr
from lerobot.datasets.lerobot_dataset import LeRobotDataset


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", type=Path, help="pusht_cchi_v7_replay.zarr")
    parser.add_argument("out", type=Path)
    parser.add_argument("--frames", choices=["video", "image", "none"], default="video")
    parser.add_argument("--episodes", type=int, default=206)
    arguments = parser.parse_args()
    store = zarr.open(arguments.store, mode="r")
    features = {
        "observation.state": {"dtype": "float32", "shape": (2,), "names": {"motors": ["x", "y"]}},
        "action": {"dtype": "float32", "shape": (2,), "names": {"motors": ["x", "y"]}},
    }
    if arguments.frames == "none":
        features["observation.environment_state"] = {"dtype": "float32", "shape": (18,), "names": None}
    else:
        names = ["height", "width", "channel"]
        features["observation.image"] = {"dtype": arguments.frames, "shape": (96, 96, 3), "names": names}
    dataset = LeRobotDataset.create("local/pusht", 10, features, arguments.out, use_videos=arguments.frames == "video")
    takes_task = "task" in inspect.signature(dataset.add_frame).parameters
    ends = store["meta/episode_ends"][: arguments.episodes]
    for start, end in zip([0, *ends], ends, strict=False):
        fields = {"observation.state": store["data/state"][start:end, :2], "action": store["data/action"][start:end]}
        if arguments.frames == "none":
            fields["observation.environment_state"] = store["data/keypoint"][start:end].reshape(-1, 18)
        else:
            fields["observation.image"] = store["data/img"][start:end].astype(np.uint8)
        for step in range(end - start):
            frame = {name: rows[step] for name, rows in fields.items()}
            dataset.add_frame(frame, "push") if takes_task else dataset.add_frame(frame | {"task": "push"})
        dataset.save_episode()
    if hasattr(dataset, "finalize"):
        dataset.finalize()


if __name__ == "__main__":
    main()
