"""A run in an autoencoder's latents beside a run of the same length on pixels, on enlarged Fashion-MNIST.

    python experiments/latents/against_pixels.py FASHION-MNIST TAESD OUT

TAESD is a checkout of madebyollin/taesd. Each run starts with an empty cache, so its time includes the encoding. Both
exports are then scored against the test images, which neither run saw, on a ResNet-18, which no loss used.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import dsrf
from dsrf.kinds import make_scorer
from dsrf.metrics import ScoreSettings
from dsrf_export import Sampler

SIDE, TRAINING, SCORED = 128, 20_000, 1000
ARMS = {"latents": ["--autoencoder", "taef2:build"], "pixels": ["--size", str(SIDE)]}


def enlarge(file: Path, count: int, out: Path) -> None:
    """In colour, as the autoencoder takes them."""
    if not out.exists():
        np.save(out, dsrf.load_data(file, size=SIDE)[:count].repeat(3, axis=3))


def run(arm: str, out: Path, folders: list[str], flags: list[str]) -> None:
    command = [sys.executable, "-m", "dsrf_cli", "run", "--data", "train.npy", "--run", arm, *ARMS[arm], *flags]
    paths = os.pathsep.join([*folders, os.environ.get("PYTHONPATH", "")])
    started = time.monotonic()
    process = subprocess.Popen(command, cwd=out, env=os.environ | {"PYTHONPATH": paths, "DSRF_CACHE": f"{arm}-cache"})
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"The run on {arm} failed.")
    print(f"{arm}: {(time.monotonic() - started) / 60:.1f} minutes, and at most {usage.ru_maxrss / 1e6:.1f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("fashion", "taesd", "out"):
        parser.add_argument(name, type=lambda text: Path(text).absolute())
    parser.add_argument("--arms", nargs="+", choices=ARMS, default=list(ARMS))
    arguments, flags = parser.parse_known_args()  # The others go to `dsrf run`.
    (out := arguments.out).mkdir(exist_ok=True)
    enlarge(arguments.fashion / "train-images-idx3-ubyte.gz", TRAINING, out / "train.npy")
    enlarge(arguments.fashion / "t10k-images-idx3-ubyte.gz", 2 * SCORED, out / "test.npy")
    for arm in arguments.arms:
        run(arm, out, [str(arguments.taesd), str(Path(__file__).absolute().parent)], ["--minutes", "20", *flags])
        scorer = make_scorer(dsrf.load_data(out / "test.npy"), ScoreSettings(features="resnet18"))
        for score in scorer.score(map(scorer.embed, Sampler(out / arm / "generator.onnx").batches(SCORED))):
            print(f"{arm}: {score}", flush=True)


if __name__ == "__main__":
    main()
