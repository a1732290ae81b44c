"""What `dsrf selftest` tries on a device. Checks run real commands, so a crash or a hang in one spares the rest."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dsrf.errors import DsrfError

_STAGES = ("train", "reflow", "distill", "refine")
BRIEF: dict[str, Any] = {
    **{f"{stage}.{key}": value for stage in _STAGES for key, value in {"iters": 20, "warmup": 2}.items()},
    **{"minutes": "none", "compare": "none", "reflow.rounds": 1, "pairs.count": 128, "eval.count": 128},
}
SMALL_IMAGES: dict[str, Any] = {
    **{f"{stage}.batch_size": 16 for stage in _STAGES},
    **{"network.width": 16, "eval.features": "pixels", "pairs.solver.steps": 4, "pairs.correction": "search"},
    **{"pairs.correction.ranking": "gradient", "pairs.correction.probes": 1},
}

_COMMAND_SECONDS = 900
_TOLERANCE = 1e-2  # For values of about 1. Devices differ by rounding; a fault shows as far more.


class Skipped(Exception):
    """This machine lacks what the check needs."""


@dataclass(frozen=True)
class Checks:
    """Each check returns what it found, or raises `DsrfError` or `Skipped`. Later ones use the run on points."""

    device: str
    gpus: int
    folder: Path

    def in_order(self) -> dict[str, Callable[[], str]]:
        return {
            "kernels": self.kernels,
            "a run on points": self.points,
            "a run on images": self.images,
            "samples against the CPU's": self.samples,
            "two ranks": self.two_ranks,
            "the CUDA provider": self.provider,
        }

    def kernels(self) -> str:
        facts = json.loads(self._dsrf("info", "--check", "--json"))
        worst = max(check["error"] for check in facts["checks"])
        return f"{facts['kernels']['reason']} The largest difference from a twin on the CPU is {worst:.1e}."

    def points(self) -> str:
        self._dsrf("run", "demo", "--run", "points", *_flags(BRIEF))
        return "Every stage of the demo, cut short."

    def images(self) -> str:
        np.save(self.folder / "images.npy", np.random.default_rng(0).integers(256, size=(256, 16, 16, 3), dtype="u1"))
        self._dsrf("run", "--data", "images.npy", "--run", "images", *_flags(BRIEF | SMALL_IMAGES))
        return "Every stage, cut short, with the search."

    def samples(self) -> str:
        return _agreeing(*(self._sample("--run", "points", device=device) for device in (self.device, "cpu")))

    def two_ranks(self) -> str:
        kind = self.device.partition(":")[0]
        if kind != "cpu" and self.gpus < 2:
            raise Skipped("It needs two CUDA GPUs.")
        torchrun = ("-m", "torch.distributed.run", "--standalone", "--local-addr", "127.0.0.1", "--nproc-per-node", "2")
        for run, launcher in {"one": (), "two": torchrun}.items():
            flags = _flags({"train.iters": 20, "train.lr": 1e-3, "train.warmup": 2})
            self._dsrf("train", "demo", "--run", run, *flags, device=kind, launcher=launcher)
        self._dsrf("gen-pairs", "--run", "two", "--count", "2048", device=kind, launcher=torchrun)
        return _agreeing(*(self._sample("--run", run, device="cpu") for run in ("two", "one")))

    def provider(self) -> str:
        import onnxruntime

        if not self.device.startswith("cuda"):
            raise Skipped("It needs a CUDA GPU.")
        if "CUDAExecutionProvider" not in onnxruntime.get_available_providers():
            raise Skipped("It needs onnxruntime-gpu, installed in place of onnxruntime.")
        return _agreeing(*(self._sample("points/generator.onnx", device=device) for device in (self.device, "cpu")))

    def _sample(self, *source: str, device: str) -> np.ndarray:
        self._dsrf("sample", *source, "--count", "256", "--out", "samples.npy", "--overwrite", device=device)
        return np.load(self.folder / "samples.npy")

    def _dsrf(self, *arguments: str, device: str | None = None, launcher: tuple[str, ...] = ()) -> str:
        # The "--" keeps torchrun from taking dsrf's --run for its own --run-path.
        program = (*launcher, "--no-python", "--", sys.executable) if launcher else ()
        command = [sys.executable, *program, "-m", "dsrf_cli", *arguments, "--device", device or self.device]
        return run_command(command, self.folder, _COMMAND_SECONDS)


def run_command(command: list[str], folder: Path, seconds: float) -> str:
    """What `command` prints. If it fails or takes too long, the error holds the end of its complaints."""
    environment = os.environ | {"PYTHONFAULTHANDLER": "1"}
    pipe = subprocess.PIPE
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=pipe, stderr=pipe, text=True) as process:
        try:
            printed, complaints = process.communicate(timeout=seconds)
            ending = f"It ended with the exit code {process.returncode}." if process.returncode else None
        except subprocess.TimeoutExpired as expired:
            complaints, ending = (expired.stderr or b"").decode(), f"It had not ended after {seconds:g} seconds."
        finally:
            _end(process)
    if ending:
        raise DsrfError("\n".join([ending, *complaints.splitlines()[-60:]]))
    return printed


def _end(process: "subprocess.Popen[str]") -> None:
    process.terminate()  # Given time, torchrun ends its workers too.
    try:
        process.wait(60)
    except subprocess.TimeoutExpired:
        process.kill()


def _flags(settings: dict[str, Any]) -> list[str]:
    return [f"--set={key}={value}" for key, value in settings.items()]


def _agreeing(samples: np.ndarray, expected: np.ndarray) -> str:
    difference = np.abs(samples - expected).max()
    if not difference <= _TOLERANCE:
        raise DsrfError(f"The samples differ by up to {difference:.1e}, which is more than {_TOLERANCE:g}.")
    return f"The samples differ by at most {difference:.1e}."
