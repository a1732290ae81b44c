"""This checkout beside another of dsrf, with the same data, seeds and `--minutes`.

    git worktree add RELEASE 29a72f1 && cp dsrf/kernels/_native*.so RELEASE/dsrf/kernels
    python experiments/against_release.py RELEASE TRAINING TEST OUT --minutes 4

Each run starts with an empty cache. This checkout then scores both exports against TEST, which neither run saw.
Finished runs are kept in OUT, so the script resumes.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import dsrf
from dsrf.kinds import make_scorer
from dsrf.metrics import ScoreSettings
from dsrf.report.gallery import grid
from dsrf_export import Sampler

IMAGES, ROWS, DINO_SIDE = 2000, 10_000, 56


def finished_run(checkout: Path, folder: Path, flags: list[str]) -> float:
    """The minutes that it took."""
    if not (clock := folder.with_suffix(".minutes")).exists():
        paths = os.pathsep.join(str(checkout / part) for part in ("", "cli", "export"))
        command = [sys.executable, "-P", "-m", "dsrf_cli", "run", "--run", str(folder), *flags]
        started = time.monotonic()
        subprocess.run(command, env=os.environ | {"PYTHONPATH": paths, "DSRF_CACHE": f"{folder}-cache"}, check=True)
        clock.write_text(str((time.monotonic() - started) / 60))
    return float(clock.read_text())


def show_scores(folder: Path, test: Path) -> None:
    sampler = Sampler(folder / "generator.onnx")
    if (real := dsrf.load_data(test, typed=True)).kind != "images":
        sampler.frame(ROWS, seed=0).to_csv(file := folder / "samples.csv", index=False)
        scores = dsrf.evaluate_samples(dsrf.Run(folder), file, {"data.path": str(test)})
        print(f"{folder.name}: {scores[0]}", flush=True)
        return
    samples = sampler.sample(IMAGES, seed=0)
    grid(samples[:64], 16).save(folder.with_suffix(".png"))
    for settings in (ScoreSettings(features="resnet18"), ScoreSettings(features="dinov2", size=DINO_SIDE)):
        scorer = make_scorer(real, settings)
        scores = scorer.score([scorer.embed(samples)])
        print(f"{folder.name}:", ", ".join(f"{one.metric} {one.value:.3f} ± {one.error:.3f}" for one in scores))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("release", "training", "test", "out"):
        parser.add_argument(name, type=lambda text: Path(text).absolute())
    parser.add_argument("--seeds", nargs="+", default=["0", "1"])
    parser.add_argument("--arms", nargs="+", choices=("release", "current"), default=["release", "current"])
    parser.add_argument("--release-minutes", help="to give the release another time than --minutes")
    arguments, flags = parser.parse_known_args()  # The others go to `dsrf run`.
    checkouts = {"release": arguments.release, "current": Path(dsrf.__file__).parents[1]}
    arguments.out.mkdir(exist_ok=True)
    for seed in arguments.seeds:
        for arm in arguments.arms:
            folder = arguments.out / f"{arm}-{seed}"
            own = ["--data", str(arguments.training), "--seed", seed, *flags]
            own += ["--minutes", arguments.release_minutes] if arm == "release" and arguments.release_minutes else []
            minutes = finished_run(checkouts[arm], folder, own)
            print(f"{folder.name}: {minutes:.1f} minutes", flush=True)
            show_scores(folder, arguments.test)


if __name__ == "__main__":
    main()
