"""What the benchmarks share: the hardware's name, fair timing, and a Markdown table."""

import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path


def hardware() -> str:
    """One line that says what the figures were measured on."""
    import torch

    from dsrf.devices import has_bf16

    bf16 = "with bf16" if has_bf16(torch.device("cpu")) else "no bf16"
    vectors = torch.backends.cpu.get_cpu_capability()
    return f"{cpu_name()} ({vectors}, {bf16}), {torch.get_num_threads()} thread(s), PyTorch {torch.__version__}"


def race(
    runners: Mapping[str, Callable[[], object]],
    repeats: int = 5,
    warmup: int = 1,
    clock: Callable[[], float] = time.perf_counter,
) -> dict[str, float]:
    """The median seconds of each runner. They take turns, so a slow spell of the machine hits all of them alike."""
    seconds: dict[str, list[float]] = {name: [] for name in runners}
    for _ in range(warmup + repeats):
        for name, run in runners.items():
            start = clock()
            run()
            seconds[name].append(clock() - start)
    return {name: statistics.median(times[warmup:]) for name, times in seconds.items()}


def peak_of_run(flags: Sequence[str], cache: Path) -> int:
    """The peak bytes of a `dsrf run` in a process of its own, mapped pages included. It needs Unix."""
    command = [sys.executable, "-m", "dsrf_cli", "run", *flags]
    process = subprocess.Popen(command, env=os.environ | {"DSRF_CACHE": str(cache)}, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed.")
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def report(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, and the hardware under it."""
    print(f"{table(header, rows)}\n\nMeasured on: {hardware()}.\n")


def cpu_name() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())
