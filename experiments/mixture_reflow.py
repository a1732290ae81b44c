"""Two rounds of reflow on the Gaussian mixture, with and without the projection, under several kinds of training.

    dsrf train gmm --run RUN --iters 10000 --set train.batch_size=8192
    python experiments/mixture_reflow.py RUN --h 0.1 --t-stop 0.5

Both arms share each seed's noises, batches and draws. It resumes. The one-step SWD is the mean over 32 draws of 10,000
points and three seeds, and the change has its paired 95% interval over the seeds.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mixture import measured, share_cells

import dsrf
from dsrf.metrics.intervals import Interval
from dsrf.models.model import Model

SEEDS, ROUNDS, POINTS, DRAWS = (1, 2, 3), 2, 10_000, 32
TRAINING: dict[str, dict[str, Any]] = {
    "adam-5000": {},
    "adam-1000": {"reflow.iters": 1000},
    "muon-2000": {"reflow.iters": 2000, "reflow.optimizer": "muon", "reflow.batch_size": 2048},
}


def reflowed(run: dsrf.Run, name: str, settings: dict[str, Any]) -> Model:
    model = run.model_path("base")
    for number in range(1, ROUNDS + 1):
        pairs = dsrf.generate_pairs(run, model, settings, run.pairs_path(f"{name}-{number}"))
        model = dsrf.reflow(run, pairs, model, settings)
    return run.load(model)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    for name, default in {"--alpha": 0.5, "--h": 0.1, "--t-stop": 0.5}.items():
        parser.add_argument(name, type=float, default=default)
    parser.add_argument("--training", nargs="+", choices=TRAINING, default=list(TRAINING))
    options = parser.parse_args()
    run, own = dsrf.Run(options.run), {key: getattr(options, key) for key in ("alpha", "h", "t_stop")}
    arms = {"vanilla": "none", "-".join(map(str, ("project", *own.values()))): {"name": "project", **own}}
    print("| training | pairs | SWD | change | modes' shares | between the modes |\n|---|---|---|---|---|---|")
    for training in options.training:
        means = {}
        for arm, correction in arms.items():
            settings = TRAINING[training] | {"pairs.correction": correction, "pairs.batch_size": 25_000}
            models = [reflowed(run, f"{training}-{arm}-{seed}", settings | {"seed": seed}) for seed in SEEDS]
            scores, shares = zip(
                *(measured(partial(one.sample, steps=1), POINTS, DRAWS) for one in models), strict=True
            )
            means[arm] = np.mean(scores, axis=1)
            gap = Interval.paired(means[arm], means["vanilla"])
            change = f"{gap.mean:+.2f} ± {gap.margin:.2f}" * (arm != "vanilla")
            cells = f"{means[arm].mean():.2f} | {change} | {share_cells(np.mean(shares, axis=0))}"
            print(f"| {training} | {arm} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
