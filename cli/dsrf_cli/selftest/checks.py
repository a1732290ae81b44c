"""The checks. They run real commands, so a crash or a hang in one spares the rest."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dsrf.errors import DsrfError
from dsrf_cli.selftest import cases

_TRAINING = {"train.lr": 1e-3, "train.warmup": 2}
_TIMED = {"kernels": "the kernels", "search": "the search", "rk45": "RK45", "training": "a training step"}
_COMMAND_SECONDS = 300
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
            **{name: partial(self.run, case) for name, case in cases.RUNS.items()},
            "an import with a mask": self.masked_import,
            "samples against the CPU's": self.samples,
            "resuming": self.resuming,
            "two ranks": self.two_ranks,
            "the CUDA provider": self.provider,
            **{f"the speed of {name}": partial(self.timing, part) for part, name in _TIMED.items()},
        }

    def kernels(self) -> str:
        facts = json.loads(self._dsrf("info", "--check", "--json"))
        worst = max(check["error"] for check in facts["checks"])
        return f"{facts['kernels']['reason']} The largest difference from a twin on the CPU is {worst:.1e}."

    def points(self) -> str:
        self._dsrf("run", "demo", "--run", "points", *_flags(cases.BRIEF))
        return "Every stage of the demo, cut short."

    def run(self, case: Callable[[Path, np.random.Generator], cases.Settings]) -> str:
        settings = case(self.folder, np.random.default_rng(0))
        self._dsrf("run", "--run", case.__name__, *_flags(cases.BRIEF | settings))
        return "Every stage, cut short."

    def masked_import(self) -> str:
        self._dsrf("import", *cases.masked_import(self.folder, np.random.default_rng(0)), "--run", "masked")
        retraining = {key: value for key, value in cases.BRIEF.items() if not key.startswith(("train.", "refine."))}
        self._dsrf("run", "--run", "masked", *_flags(retraining))
        return "Every stage that takes a mask, cut short."

    def samples(self) -> str:
        return _agreeing(*(self._sample("--run", "points", device=device) for device in (self.device, "cpu")))

    def resuming(self) -> str:
        flags = _flags(_TRAINING | {"train.schedule": "constant"})
        for run, iters in (("resumed", 10), ("resumed", 20), ("straight", 20)):
            self._dsrf("train", "demo", "--run", run, f"--iters={iters}", *flags)
        return _agreeing(*(self._sample("--run", run, device="cpu") for run in ("resumed", "straight")))

    def two_ranks(self) -> str:
        kind = self.device.partition(":")[0]
        if kind != "cpu" and self.gpus < 2:
            raise Skipped("It needs two CUDA GPUs.")
        torchrun = ("-m", "torch.distributed.run", "--standalone", "--local-addr", "127.0.0.1", "--nproc-per-node", "2")
        for run, launcher in {"one": (), "two": torchrun}.items():
            flags = _flags(_TRAINING | {"train.iters": 20})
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

    def timing(self, part: str) -> str:
        command = [sys.executable, "-m", "dsrf_cli.selftest.timings", part, self.device]
        return run_command(command, self.folder, _COMMAND_SECONDS).strip()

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
    environment = os.environ | {"PYTHONFAULTHANDLER": "1", "HF_HUB_OFFLINE": "1", "DSRF_CACHE": str(folder / "cache")}
    environment["DSRF_TRUST_CODE"] = "1"  # The only factories are those in `cases`.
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
