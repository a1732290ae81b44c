"""Scores on the Gaussian mixture, averaged over draws: of models in one step, or of a base model's endpoints.

    python experiments/mixture.py MODEL...
    python experiments/mixture.py BASE... --endpoints --h 0.02 0.1 0.5 --t-stop 0.25 0.5 1

Between modes this far apart, SWD is set by how many points fall in each. So one draw of it scatters by about a third
of its value at any count, and only a mean over draws is steady.
"""

import argparse
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import torch

import dsrf
from dsrf.data.toys import Gmm
from dsrf.metrics.sliced import SlicedWasserstein, directions
from dsrf.models.model import Model

MIXTURE = Gmm()
STRAY_DISTANCE = 3.0  # More than five standard deviations of a mode.


def endpoints(model: Model, correction: dsrf.Project | None, count: int, seed: int) -> np.ndarray:
    x1 = dsrf.integrate(model, model.noise(seed, range(count)), dsrf.Euler(20), correction, seed).x1
    return model.spec.space.decode(x1).cpu().numpy()


def measured(sample: Callable[[int, int], np.ndarray], points: int, draws: int) -> tuple[list[float], np.ndarray]:
    """The SWD of each draw, and the shares of the points in each mode and, last, far from all of them."""
    scores, counts = [], np.zeros(len(MIXTURE.means) + 1)
    for draw in range(draws):
        drawn = sample(points, draws + draw)
        scores.append(SlicedWasserstein(MIXTURE.draw(points, draw), directions(2, 64, draw))(drawn))
        gaps = np.linalg.norm(drawn[:, None] - np.array(MIXTURE.means), axis=2)
        counts += [*np.bincount(gaps.argmin(1), minlength=3), np.sum(gaps.min(1) > STRAY_DISTANCE)]
    return scores, counts / (draws * points)


def share_cells(shares: np.ndarray) -> str:
    return f"{', '.join(f'{share:.1%}' for share in shares[:-1])} | {shares[-1]:.2%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="+", type=Path)
    parser.add_argument("--points", type=int, default=50_000)
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--endpoints", action="store_true", help="of 20 Euler steps, plain and with each projection")
    for name, default in {"--alpha": [0.5], "--h": [], "--t-stop": [0.5]}.items():
        parser.add_argument(name, nargs="+", type=float, default=default)
    options = parser.parse_args()
    samplers: dict[str, Callable[[int, int], np.ndarray]] = {"real data": MIXTURE.draw}
    for path in options.models:
        model = dsrf.load_model(path, "cuda" if torch.cuda.is_available() else "cpu")
        samplers[str(path)] = partial(endpoints, model, None) if options.endpoints else partial(model.sample, steps=1)
        for alpha, t_stop, h in product(options.alpha, options.t_stop, options.h):
            samplers[f"alpha {alpha} t_stop {t_stop} h {h}"] = partial(endpoints, model, dsrf.Project(alpha, t_stop, h))
    print("| samples | SWD | its luckiest draw | modes' shares | between the modes |\n|---|---|---|---|---|")
    for name, sample in samplers.items():
        scores, shares = measured(sample, options.points, options.draws)
        swd = f"{np.mean(scores):.3f} ± {np.std(scores, ddof=1) / np.sqrt(options.draws):.3f}"
        print(f"| {name} | {swd} | {min(scores):.2f} | {share_cells(shares)} |", flush=True)


if __name__ == "__main__":
    main()
