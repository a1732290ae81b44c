"""dsrf on a CUDA GPU, beside plain PyTorch: python benchmarks/gpu.py

It times the self-test's four contests, a training step with and without its CUDA graph, and an export on the CUDA
provider if onnxruntime has that. The networks have random weights, which cost what trained ones do.
"""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import onnxruntime
import torch
from _harness import duration, race, table

from dsrf.data import Dataset
from dsrf.models.model import Model
from dsrf.models.networks import FourierMlp, Lean
from dsrf.models.spaces import Images, Points
from dsrf.models.spec import ModelSpec
from dsrf.training.flow.batches import DataBatches
from dsrf.training.flow.loss import FlowLoss
from dsrf.training.flow.trainer import FlowTrainer
from dsrf.training.settings import BaseSettings
from dsrf_cli.selftest.timings import CONTESTS, Contest
from dsrf_export import Sampler, export_onnx

GPU = torch.device("cuda", 0)
POINTS = ModelSpec(FourierMlp(), Points((0.0, 0.0), (1.0, 1.0)))
PICTURES = ModelSpec(Lean(128, 2), Images(3, 32, 32))


def graph_contest(title: str, spec: ModelSpec, rows: np.ndarray, settings: BaseSettings) -> Contest:
    def step() -> Callable[[], object]:
        batches = DataBatches(Dataset.from_array(rows), spec, settings)
        trainer = FlowTrainer(Model(spec).to(GPU), batches, FlowLoss(settings), seed=0)
        return partial(trainer.advance, trainer.draw(0))

    replayed = step()
    with mock.patch.dict("os.environ", DSRF_CUDA_GRAPHS="0"):
        return f"{title}, against dsrf without its CUDA graph", replayed, step()


def serving_contests(folder: Path) -> Iterator[Contest]:
    model = Model(PICTURES).eval()
    export_onnx(model, folder / "generator.onnx")
    sampler, model = Sampler(folder / "generator.onnx", device="cuda"), model.to(GPU)
    for count in (1, 256):
        ours, theirs = partial(sampler.sample, count, 0, batch_size=count), partial(model.sample, count, 0, steps=1)
        yield f"{count} picture(s) from an export on the CUDA provider", ours, theirs


def contests(folder: Path) -> Iterator[Contest]:
    yield from (contest(GPU) for contest in CONTESTS.values())
    random = np.random.default_rng(0)
    points, pictures = (
        random.normal(size=(4096, 2)).astype("f4"),
        random.integers(256, size=(512, 32, 32, 3), dtype="u1"),
    )
    yield graph_contest("A step of the MLP on 512 points", POINTS, points, BaseSettings(batch_size=512))
    settings = BaseSettings(batch_size=128, optimizer="muon")
    yield graph_contest("A step of the default U-Net on 128 pictures", PICTURES, pictures, settings)
    if "CUDAExecutionProvider" in onnxruntime.get_available_providers():
        yield from serving_contests(folder)


def finished(work: Callable[[], object]) -> None:
    work()
    torch.cuda.synchronize()


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for title, ours, theirs in contests(Path(folder)):
            seconds = race({"ours": partial(finished, ours), "peer": partial(finished, theirs)}, repeats=7, warmup=4)
            rows.append([title, *map(duration, seconds.values()), f"{seconds['peer'] / seconds['ours']:.2f}x"])
    print(table(["Work", "dsrf", "Plain PyTorch", "Speed-up"], rows))
    print(f"\nMeasured on: {torch.cuda.get_device_name()}, PyTorch {torch.__version__}.")


if __name__ == "__main__":
    main()
