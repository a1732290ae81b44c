"""Do the scores respond to damage, and how fast are they?

python benchmarks/features.py CIFAR_PATH
"""

import argparse
from collections.abc import Iterator

import numpy as np
import torch
from _harness import duration, race, report
from scipy.ndimage import gaussian_filter
from torch_fidelity import metric_fid

from dsrf.data import Dataset, load_data
from dsrf.kinds import make_scorer
from dsrf.metrics import ScoreSettings
from dsrf.metrics.frechet import Frechet, gather
from dsrf.metrics.sliced import SlicedWasserstein, directions
from dsrf.report.wording import is_share, metric_name, number


def damaged(images: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    yield "other real images", images
    for sigma in (0.5, 1, 2):
        yield f"blur, sigma {sigma}", gaussian_filter(images.astype(np.float32), (0, sigma, sigma, 0))
    noise = np.random.default_rng(0).standard_normal(images.shape)
    for sigma in (5, 15, 40):
        yield f"noise, sigma {sigma} of 255", images + sigma * noise


def response(data: Dataset, settings: ScoreSettings) -> None:
    order = np.random.default_rng(0).permutation(len(data))
    scorer = make_scorer(data.subset(order[: settings.count]), settings)
    rows = []
    for name, images in damaged(data.take(order[settings.count : 2 * settings.count])):
        scores = scorer.score([scorer.embed(images.round().clip(0, 255).astype(np.uint8))])
        rows.append([name, *(number(score.value, score.error, is_share(score.metric)) for score in scores)])
    rows.append(["floor", number(scores[0].floor), "0", "", ""])
    report([f"{settings.count:,} images a side", metric_name(scorer.primary), "KID", "precision", "recall"], rows)


def sliced_speed(dimension: int) -> dict[str, float]:
    x, y = np.random.default_rng(0).standard_normal((2, 10_000, dimension), np.float32)
    axes = directions(dimension, 256, 0)
    ours = SlicedWasserstein(y, axes)

    def plain() -> torch.Tensor:
        first, second = (torch.from_numpy(axes @ points.T).sort().values for points in (x, y))
        return (first - second).square().mean().sqrt()

    return race({"dsrf": lambda: ours(x), "torch.sort, same directions": plain}, repeats=3)


def frechet_speed() -> dict[str, float]:
    x, y = np.random.default_rng(0).standard_normal((2, 5000, 1024), np.float32)
    ours = Frechet(gather([y]))
    reference = metric_fid.fid_features_to_statistics(torch.from_numpy(y))

    def theirs() -> object:
        samples = metric_fid.fid_features_to_statistics(torch.from_numpy(x))
        return metric_fid.fid_statistics_to_metric(samples, reference, verbose=False)

    return race({"dsrf": lambda: ours(gather([x])), "torch-fidelity": theirs}, repeats=3)


def speed() -> None:
    rows = []
    for job, seconds in {
        "SWD, 10,000 points in 2D, 256 directions": sliced_speed(2),
        "SWD, 10,000 points in 64D, 256 directions": sliced_speed(64),
        "Fréchet distance, 5,000 rows of 1,024 features": frechet_speed(),
    }.items():
        (_, ours), (peer, theirs) = seconds.items()
        rows.append([job, duration(ours), peer, duration(theirs), f"{theirs / ours:.1f}x"])
    report(["one more distance to the same reference", "dsrf", "peer", "its time", "ratio"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="CIFAR-10 in any layout, or other images")
    parser.add_argument("--features", default="timm/resnet18.a1_in1k")
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--count", type=int, default=1000)
    options = parser.parse_args()
    response(load_data(options.data), ScoreSettings(count=options.count, features=options.features, size=options.size))
    speed()


if __name__ == "__main__":
    main()
