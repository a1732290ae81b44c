"""An export's latency and throughput against eager PyTorch: python benchmarks/serving.py [MODEL_FILE ...]

Without model files it times four networks with random weights, which cost what trained ones do.
"""

import copy
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np
import onnxruntime
import torch
from _harness import duration, report

from dsrf import kernels
from dsrf.models.files import load_model
from dsrf.models.model import Model
from dsrf.models.networks import FourierMlp, Lean, Mlp, Ncsnpp
from dsrf.models.spaces import Images, Points
from dsrf.models.spec import ModelSpec
from dsrf_export import Sampler, export_onnx

BASE_STEPS = 20
GREY = Images(channels=1, height=28, width=28)
ROUNDS = 4
SECONDS_A_TURN = 0.25


def random_models() -> Iterator[tuple[str, Model]]:
    plane = Points(mean=(0.0, 0.0), scale=(1.0, 1.0))
    unet = Ncsnpp(width=32, multipliers=(1, 2, 2), blocks=1)
    specs = {
        "Fourier MLP, 2D": ModelSpec(FourierMlp(), plane),
        "paper's MLP, 2D": ModelSpec(Mlp(), plane),
        "NCSN++ of width 32, 32 x 32": ModelSpec(unet, Images(channels=3, height=32, width=32)),
        "lean, 28 x 28": ModelSpec(Lean(), GREY),
    }
    return ((name, random_model(spec)) for name, spec in specs.items())


def random_model(spec: ModelSpec) -> Model:
    torch.manual_seed(0)
    model = Model(spec).eval().requires_grad_(False)
    for parameter in model.parameters():
        parameter += 0.02 * torch.randn_like(parameter)
    return model


def turn(run: Callable[[], object]) -> list[float]:
    time.sleep(0.1)  # The other library's idle threads spin for a while.
    seconds: list[float] = []
    while sum(seconds) < SECONDS_A_TURN:
        start = time.perf_counter()
        run()
        seconds.append(time.perf_counter() - start)
    return seconds


def latencies(runners: Mapping[str, Callable[[], object]]) -> dict[str, np.ndarray]:
    """Every call's seconds. The runners take turns, so a slow spell of the machine hits all of them alike."""
    seconds: dict[str, list[float]] = {name: [] for name in runners}
    for run in runners.values():
        run()
    for _ in range(ROUNDS):
        for name, run in runners.items():
            seconds[name] += turn(run)
    return {name: np.array(times) for name, times in seconds.items()}


def measure(model: Model, sampler: Sampler, batch: int) -> list[str]:
    """Both sides go from a seed to NumPy rows in the data's units, in one batch."""
    rows = range(batch)
    runners = {"onnx": lambda: sampler.sample(batch, batch_size=batch), "eager": lambda: model.rows(rows, 0, 1)}
    if len(model.shape) == 3:
        channels_last = copy.deepcopy(model).to(memory_format=torch.channels_last)
        runners["channels last"] = lambda: channels_last.rows(rows, 0, 1)
    seconds = latencies(runners)
    base = np.median(turn(lambda: model.rows(rows, 0, BASE_STEPS)))

    onnx = seconds.pop("onnx")
    median = np.median(onnx)
    # A percentile of few calls would only be their maximum.
    tails = [duration(np.percentile(onnx, q)) if len(onnx) * (100 - q) >= 100 else "-" for q in (90, 99)]
    gains = [np.median(seconds["eager"]), min(map(np.median, seconds.values())), base] / median
    return [duration(median), *tails, f"{batch / onnx.mean():,.0f}", *(f"{gain:.1f}x" for gain in gains)]


def main() -> None:
    models = [(Path(path).stem, load_model(path)) for path in sys.argv[1:]] or random_models()
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, model in models:
            export = export_onnx(model, Path(folder, "model.onnx"), steps=1, overwrite=True)
            sampler = Sampler(export.path, threads=torch.get_num_threads())
            rows += [[name, batch, *measure(model, sampler, batch)] for batch in (1, 64)]
    gains = ["gain over eager", "over eager's best layout", f"over eager's {BASE_STEPS} steps"]
    report(["one-step export", "batch", "median", "p90", "p99", "samples/s", *gains], rows)
    path = kernels.status(torch.device("cpu")).path
    print(f"onnxruntime {onnxruntime.__version__} on the CPU. PyTorch's noise came from dsrf's {path} kernels.")


if __name__ == "__main__":
    main()
