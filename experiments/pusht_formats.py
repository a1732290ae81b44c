"""Do PushT's episodes give the same windows in every format?

It writes the first 20 as .npz and as robomimic's HDF5. `pusht_to_lerobot.py` writes the LeRobot folders to compare.
"""

import argparse
import tempfile
from pathlib import Path

import h5py
import numpy as np
import zarr

import dsrf
from dsrf.data import Dataset

EPISODES = 20


def gaps(path: Path, target: str, given: str, reference: Dataset) -> str:
    data = dsrf.load_data(path, target=target, given=given, history=2, horizon=16)
    rows = np.arange(len(data))
    ours, theirs = ([one.take(rows), one.valid(rows), *one.inputs(rows).values()] for one in (data, reference))
    *exact, frames = (np.abs(one.astype(np.float32) - other) for one, other in zip(ours, theirs, strict=True))
    return (
        f"{data.format}, {path.name}: {len(data):,} windows. Actions, masks and states differ by at most "
        f"{max(map(np.max, exact)):g}, and frames by {frames.mean():.2f} grey levels on average."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", type=Path, help="pusht_cchi_v7_replay.zarr")
    parser.add_argument("lerobot", type=Path, nargs="*")
    arguments = parser.parse_args()
    reference = dsrf.load_data(arguments.store, target="action", given="state[:2],img", history=2, horizon=16)
    store = zarr.open(arguments.store, mode="r")
    ends = store["meta/episode_ends"][:EPISODES]
    action, state, frames = (store[f"data/{name}"][: ends[-1]] for name in ("action", "state", "img"))
    with tempfile.TemporaryDirectory() as scratch:
        folder, fields = (
            Path(scratch),
            {"actions": action, "obs/position": state[:, :2], "obs/image": frames.astype("u1")},
        )
        np.savez(folder / "pusht.npz", **fields, episode_ends=ends)
        with h5py.File(folder / "pusht.hdf5", "w") as file:
            for name, rows in fields.items():
                for at, episode in enumerate(np.split(rows, ends[:-1])):
                    file[f"data/demo_{at}/{name}"] = episode
        for name in ("pusht.npz", "pusht.hdf5"):
            print(gaps(folder / name, "actions", "position,image", reference))
    for path in arguments.lerobot:
        print(gaps(path, "action", "observation.state,observation.image", reference))


if __name__ == "__main__":
    main()
