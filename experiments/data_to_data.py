"""Two flows from data to data, each judged from its export on rows that the run never saw.

python experiments/data_to_data.py OUT                            # a square to a ring
python experiments/data_to_data.py OUT --fashion FASHION-MNIST    # sneakers to ankle boots
"""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from scipy.stats import wasserstein_distance
from torch import nn

import dsrf
from dsrf.report.gallery import grid
from dsrf_export import Sampler

RADIUS, CENTRE, SQUARE = 40.0, np.array([100.0, -20.0]), (2.0, 5.0)
SNEAKER, BOOT = 7, 9


def carried(out: Path, data: np.ndarray, source: np.ndarray, new: np.ndarray, flags: list[str]) -> np.ndarray:
    np.save(out / "data.npy", data)
    np.save(out / "source.npy", source)
    command = [sys.executable, "-m", "dsrf_cli", "run", "--data", "data.npy", "--source", "source.npy", *flags]
    subprocess.run(command, cwd=out, check=True)
    return Sampler(out / "dsrf-run" / "generator.onnx").sample(1, given=new)


def ring(out: Path, flags: list[str]) -> None:
    random = np.random.default_rng(0)
    angles, radii = random.uniform(0, 2 * np.pi, (2, 10_000)), RADIUS + random.standard_normal((2, 10_000, 1))
    data, real = CENTRE + radii * np.stack([np.cos(angles), np.sin(angles)], axis=2)
    source, new = random.uniform(*SQUARE, (2, 10_000, 2))
    ends = carried(out, data, source, new, ["--minutes", "3", *flags])
    axes = [(np.cos(angle), np.sin(angle)) for angle in np.linspace(0, np.pi, 90, endpoint=False)]
    swd = np.mean([wasserstein_distance(ends @ axis, real @ axis) for axis in axes])
    before, after = (rows / np.linalg.norm(rows, axis=1)[:, None] for rows in (new - np.mean(SQUARE), ends - CENTRE))
    print(f"SWD: {swd / RADIUS:.2%} of the radius. Mean cosine: {(before * after).sum(axis=1).mean():.4f}.")


def classifier(images: np.ndarray, labels: np.ndarray) -> nn.Module:
    torch.manual_seed(0)
    network = nn.Sequential(
        *(nn.Conv2d(1, 16, 3, 2, 1), nn.ReLU(), nn.Conv2d(16, 32, 3, 2, 1), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(32 * 7 * 7, 128), nn.ReLU(), nn.Linear(128, 10)),
    )
    optimizer = torch.optim.AdamW(network.parameters(), 1e-3)
    for rows in torch.randint(len(images), (3000, 64)).numpy():
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(as_tensor(images[rows])), torch.from_numpy(labels[rows])).backward()
        optimizer.step()
    return network.requires_grad_(False)


def as_tensor(images: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(images).permute(0, 3, 1, 2) / 255


def boots(out: Path, fashion: Path, flags: list[str]) -> None:
    """The classifier learns from the first 20,000 training images, and the flow from the others."""
    training, test = (dsrf.load_data(fashion / f"{part}-images-idx3-ubyte.gz") for part in ("train", "t10k"))
    images, labels, new = training[20_000:], training.labels[20_000:], test[:][test.labels == SNEAKER]
    ends = carried(out, images[labels == BOOT], images[labels == SNEAKER], new, flags)
    judge = classifier(training[:20_000], training.labels[:20_000])
    for name, rows in (("results", ends), ("sneakers", new), ("real boots", test[:][test.labels == BOOT])):
        print(f"{name} called boots: {(judge(as_tensor(rows)).argmax(dim=1) == BOOT).float().mean():.1%}")
    distances = torch.cdist(as_tensor(ends).flatten(1), as_tensor(new).flatten(1))
    nearer = (distances.diagonal()[:, None] < distances).sum() / (len(new) * (len(new) - 1))
    print(f"A result is nearer its own source than another's in {nearer:.1%} of comparisons.")
    grid(np.concatenate([new[:12], ends[:12], new[12:24], ends[12:24]]), 12).save(out / "sources-above-results.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--fashion", type=Path)
    arguments, flags = parser.parse_known_args()  # The others go to `dsrf run`.
    arguments.out.mkdir(exist_ok=True)
    boots(arguments.out, arguments.fashion, flags) if arguments.fashion else ring(arguments.out, flags)


if __name__ == "__main__":
    main()
