"""Where a default training step goes: python benchmarks/step_shares.py [KEY=VALUE ...]

It prints Muon's share of the step, and the step's matrix arithmetic as a share of the rate that this processor reaches
on large matrices. The data is made up, in the shapes of Fashion-MNIST, Adult and PushT.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from _harness import duration, race, report
from torch.utils.flop_counter import FlopCounterMode

import dsrf
from dsrf.devices import has_bf16
from dsrf.pipeline.job import Job
from dsrf.pipeline.stages import stage_of
from dsrf.training.trainer import Trainer
from dsrf_cli.options import changes

ROWS, SIDE = 20_000, 1024
RANDOM = np.random.default_rng(0)


def pictures(folder: Path) -> dict[str, Any]:
    np.save(folder / "pictures.npy", RANDOM.integers(256, size=(2000, 28, 28, 1), dtype="u1"))
    return {"data.path": folder / "pictures.npy", "refine": None}


def table(folder: Path) -> dict[str, Any]:
    columns = [RANDOM.lognormal(size=ROWS).round(3).astype(str) for _ in range(6)]
    columns += [
        np.char.add("c", RANDOM.integers(count, size=ROWS).astype(str)) for count in (9, 16, 7, 15, 6, 5, 2, 42, 2)
    ]
    (folder / "table.csv").write_text("\n".join(map(",".join, [list("abcdefghijklmno"), *zip(*columns, strict=True)])))
    return {"data.path": folder / "table.csv"}


def policy(folder: Path) -> dict[str, Any]:
    action, state = (RANDOM.normal(size=(ROWS, size)) for size in (2, 20))
    np.savez(folder / "demos.npz", action=action, state=state, episode_ends=np.arange(100, ROWS + 1, 100))
    windows = {"data.target": "action", "data.given": "state", "data.history": 2, "data.horizon": 16}
    return {"data.path": folder / "demos.npz", **windows}


def matrix_rate() -> float:
    matrix = torch.randn(SIDE, SIDE).to(torch.bfloat16 if has_bf16(torch.device("cpu")) else torch.float32)
    return 2 * SIDE**3 / race({"product": lambda: matrix @ matrix}, 9, clock=time.process_time)["product"]


def profile(trainer: Trainer, rate: float) -> list[str]:
    def step() -> None:
        trainer.advance(trainer.draw(trainer.step))

    def timed(work: Callable[[], None]) -> Callable[[], None]:
        def call() -> None:
            started = time.process_time()
            work()
            in_muon.append(time.process_time() - started)

        return call

    with FlopCounterMode(display=False) as counter:
        step()
    in_muon, muon = list[float](), trainer.learner._optimizers["muon"]
    muon.step = timed(muon.step)
    with trainer.fast_arithmetic():
        seconds = race({"step": step}, 25, warmup=3, clock=time.process_time)["step"]
    operations = counter.get_total_flops()
    shares = (np.median(in_muon) / seconds, operations / seconds / rate)
    return [duration(seconds), f"{operations / 1e9:.1f}", *(f"{share:.0%}" for share in shares)]


def main() -> None:
    rate, rows = matrix_rate(), []
    with tempfile.TemporaryDirectory() as folder:
        for make in (pictures, table, policy):
            job = Job.planned(dsrf.Run(Path(folder, "run"), "cpu"), None, changes(sys.argv[1:], make(Path(folder))))
            for step in (step for step in job.plan.steps if step.stage in ("train", "distill")):
                stage = stage_of(job, step)
                trainer = stage.trainer(stage.start(job.stand_in()), is_trial=True)
                rows.append([f"{make.__name__}, {stage.title}", *profile(trainer, rate)])
    report(["Step", "Time", "GFLOP", "In Muon", f"Share of the {rate / 1e9:.0f} GFLOP/s measured"], rows)


if __name__ == "__main__":
    main()
