"""A picture model's int8 export against its fp32, at batch 64: python benchmarks/int8.py MODEL REAL-PICTURES"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import torch
from _harness import duration, race, report

import dsrf
from dsrf.kinds import make_scorer
from dsrf.metrics import ScoreSettings
from dsrf_export import Sampler, export_onnx

BATCH, SCORED = 64, 3000


def main() -> None:
    model, scorer = (
        dsrf.load_model(sys.argv[1]),
        make_scorer(dsrf.load_data(sys.argv[2]), ScoreSettings(features="resnet18")),
    )
    with tempfile.TemporaryDirectory() as folder:
        paths = {
            name: export_onnx(model, Path(folder, f"{name}.onnx"), precision=name).path for name in ("fp32", "int8")
        }
        samplers = {name: Sampler(path, threads=torch.get_num_threads()) for name, path in paths.items()}
    seconds = race({name: partial(one.sample, BATCH, 0, batch_size=BATCH) for name, one in samplers.items()}, 100)
    rows = []
    for name, sampler in samplers.items():
        distance = scorer.score([scorer.embed(sampler.sample(SCORED, 0))])[0]
        rows.append([name, duration(seconds[name]), f"{seconds['fp32'] / seconds[name]:.2f}x", f"{distance.value:.1f}"])
    report(["Export", f"{BATCH} pictures", "Speed-up", "Fréchet distance"], rows)


if __name__ == "__main__":
    main()
