"""Does the search improve the endpoints of a well-trained CIFAR-10 model? Run it again to resume, or to add noises.

Each arm integrates google/ddpm-cifar10-32 from the same noises. Its endpoints are scored against real images with two
feature networks, and compared with Euler-20's as paired differences. A thousand samples give a strongly biased
Frechet distance, so only the differences mean anything, and nothing here shows what reflow makes of the pairs.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

import dsrf
from dsrf.metrics.images import ImageScorer
from dsrf.metrics.scores import ScoreSettings
from dsrf.models.model import Model
from dsrf.ode.divergence import estimate_divergence
from dsrf.pairs.settings import PairSettings
from dsrf.settings import from_record
from dsrf.store.couplings import Coupling
from dsrf.store.shard_reader import ShardReader

MODEL = "google/ddpm-cifar10-32"
DELTA = 0.06  # The paper's, for Euler pairs on CIFAR-10.
GRADIENT = {"name": "search", "probes": 1, "ranking": "gradient"}
EULER = {"name": "euler", "steps": 20}
CONTROL = "euler"
ARMS: dict[str, tuple[Any, Any]] = {
    CONTROL: (EULER, "none"),
    "midpoint": ({"name": "midpoint", "steps": 10}, "none"),
    f"jitter-{DELTA}": (EULER, {"name": "jitter", "delta": DELTA}),
    **{f"scale-{delta}": (EULER, {"name": "scale", "delta": delta}) for delta in (0.015, 0.03, DELTA)},
    **{f"gradient-search-{delta}": (EULER, GRADIENT | {"delta": delta}) for delta in (0.015, 0.03, DELTA)},
    f"shared-search-{DELTA}": (EULER, {"name": "search", "delta": DELTA, "probes": 1, "shared_probes": True}),
}
JUDGES = {"ResNet-18": ("timm:resnet18.a1_in1k", 128), "DINOv2": ("dinov2", 112)}
RESAMPLES, PROBES, SHOWN = 64, 2, 12


def make_pairs(run: dsrf.Run, arm: str, count: int) -> Coupling:
    solver, correction = ARMS[arm]
    settings = {"pairs.solver": solver, "pairs.correction": correction, "pairs.count": count}
    settings["pairs.batch_size"] = 256 if run.device.type == "cuda" else 8
    coupling = Coupling.open(dsrf.generate_pairs(run, "base", settings, run.pairs_path(arm)))
    if coupling.pairs < count:
        sys.exit(f"Some of {arm}'s rows failed, so its samples no longer line up with the others'.")
    return coupling


def mean_divergence(model: Model, coupling: Coupling, x0: Tensor) -> float:
    """Mean |div v| / d where the coupling's paths from `x0` reach t = 0.5, by probes that the search never saw."""
    states = []

    def until_halfway(t: Tensor, x: Tensor) -> Tensor:
        if t[0] < 0.499:
            return model(t, x)
        states.append(x.clone())
        return torch.zeros_like(x)

    made = from_record(PairSettings, {key: coupling.origin[key] for key in ("solver", "correction")})
    dsrf.integrate(until_halfway, x0, made.solver, made.correction, coupling.origin["seed"])
    _, divergence = estimate_divergence(model, x0.new_tensor(0.5), states[0], PROBES, seed=coupling.origin["seed"] + 1)
    return divergence.abs().mean().item() / x0[0].numel()


def scores(scorer: ImageScorer, images: dict[str, np.ndarray]) -> dict[str, str]:
    """Each arm's Frechet distance, and its gap to the control's with a 95% interval."""
    replicates = {arm: scorer.replicates(scorer.embed(rows), RESAMPLES) for arm, rows in images.items()}
    cells = {}
    for arm, values in replicates.items():
        gaps = values - replicates[CONTROL]
        gap = "" if arm == CONTROL else f"{gaps.mean():+.2f} ± {1.96 * gaps.std(ddof=1):.2f}"
        cells[arm] = f"{values.mean():.2f} | {gap}"
    return cells


def save_picture(images: dict[str, np.ndarray], path: Path) -> None:
    """A row for each arm, and a column for each noise."""
    grid = np.concatenate([np.concatenate(rows[:SHOWN], axis=1) for rows in images.values()])
    Image.fromarray(grid.repeat(3, axis=0).repeat(3, axis=1)).save(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="CIFAR-10 images, in any form that dsrf reads")
    parser.add_argument("--noises", type=int, default=1024)
    parser.add_argument("--arms", nargs="+", choices=list(ARMS)[1:], default=list(ARMS)[1:], help="beside euler")
    parser.add_argument("--paths", type=int, default=16, help="how many are followed again for the divergence")
    parser.add_argument("--reference", type=int, default=10_000, help="how many real images are scored against")
    parser.add_argument("--run", type=Path, default=Path("cifar10-claim"))
    parser.add_argument("--device", default="auto")
    options = parser.parse_args()

    run, real = dsrf.Run(options.run, options.device), dsrf.load_data(options.data)
    scorers = [
        ImageScorer(real, ScoreSettings(reference_count=options.reference, features=name, size=size), run.device, 0)
        for name, size in JUDGES.values()
    ]
    model = run.load("base" if run.model_path("base").exists() else dsrf.import_model(run, MODEL, {"recipe": "paper"}))
    couplings, images, divergences = {}, {}, {}
    for arm in (CONTROL, *options.arms):
        print(f"Integrating: {arm}.", file=sys.stderr)
        couplings[arm] = make_pairs(run, arm, options.noises)
        pairs = ShardReader(couplings[arm]).take(np.arange(options.noises))
        images[arm] = model.spec.space.decode(torch.from_numpy(pairs["x1"])).numpy()
        x0 = torch.from_numpy(pairs["x0"][: options.paths]).to(run.device)
        divergences[arm] = mean_divergence(model, couplings[arm], x0)
    save_picture(images, run.folder / "endpoints.png")

    columns = [scores(scorer, images) for scorer in scorers]
    judges = " | ".join(f"Fréchet, {judge} | less Euler's" for judge in JUDGES)
    print(f"| {options.noises} noises | passes | seconds a sample | mean abs(div) / d at t = 0.5 | {judges} |")
    print("|---" * (4 + 2 * len(JUDGES)) + "|")
    for arm, coupling in couplings.items():
        cost = f"{coupling.counts()['passes'] / coupling.pairs:.0f} | {coupling.seconds / coupling.pairs:.3g}"
        print(f"| {arm} | {cost} | {divergences[arm]:.3f} | {' | '.join(column[arm] for column in columns)} |")


if __name__ == "__main__":
    main()
