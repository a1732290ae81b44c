"""One-step SWD of models of the Gaussian mixture, beside the floor, averaged over draws.

Between modes this far apart, SWD is set by how many points fall in each. So one draw of it scatters by about a third
of its value at any count, and only a mean over draws is steady.
"""

import argparse
from pathlib import Path

import numpy as np

import dsrf
from dsrf.data.toys import Gmm
from dsrf.metrics.sliced import SlicedWasserstein, directions

POINTS, DRAWS = 50_000, 100
STRAY_DISTANCE = 3.0  # More than five standard deviations of a mode.


def mean_and_error(scores: list[float]) -> str:
    return f"{np.mean(scores):.3f} ± {np.std(scores, ddof=1) / np.sqrt(len(scores)):.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="+", type=Path)
    models = {path: dsrf.load_model(path) for path in parser.parse_args().models}
    mixture = Gmm()
    floor: list[float] = []
    scores: dict[Path, list[float]] = {path: [] for path in models}
    counts = {path: np.zeros(len(mixture.means) + 1) for path in models}
    for draw in range(DRAWS):
        distance = SlicedWasserstein(mixture.draw(POINTS, draw), directions(2, 64, draw))
        floor.append(distance(mixture.draw(POINTS, DRAWS + draw)))
        for path, model in models.items():
            points = np.asarray(model.generator(1)(model.noise(DRAWS + draw, range(POINTS)), {}))
            scores[path].append(distance(points))
            gaps = np.linalg.norm(points[:, None] - np.array(mixture.means), axis=2)
            counts[path] += [*np.bincount(gaps.argmin(1), minlength=3), np.sum(gaps.min(1) > STRAY_DISTANCE)]

    print(f"The floor is {mean_and_error(floor)}, over {DRAWS} draws of {POINTS:,} points.\n")
    print("| model | SWD | against the floor | modes' shares | between the modes |\n|---|---|---|---|---|")
    for path in models:
        *shares, stray = counts[path] / (DRAWS * POINTS)
        ratio = np.mean(scores[path]) / np.mean(floor)
        listed = ", ".join(f"{share:.1%}" for share in shares)
        print(f"| {path} | {mean_and_error(scores[path])} | {ratio:.2f}x | {listed} | {stray:.2%} |")


if __name__ == "__main__":
    main()
