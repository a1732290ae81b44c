"""The extension against its PyTorch twins: python benchmarks/kernels.py"""

from collections.abc import Callable
from functools import partial

import torch
from _harness import duration, race, report

from dsrf import kernels
from dsrf.kernels.dispatch import KERNELS
from dsrf.kernels.examples import examples

ROWS, SIZE, CANDIDATES, PROBES = 128, 3072, 8, 8


def main() -> None:
    status = kernels.status("cpu")
    if status.path == "torch":
        raise SystemExit(status.reason)
    x, best, best_v, probe = torch.randn(4, ROWS, SIZE)
    states, velocities, spare = torch.randn(3, 1 + CANDIDATES, ROWS, SIZE)
    samples, rows = torch.randn(1 + CANDIDATES, ROWS, PROBES), torch.arange(ROWS)
    draw = ("perturb", (states, x, rows, rows, 0, kernels.Stream.CANDIDATE, 0.05))
    select = ("select", (best, best_v, states, velocities, samples, kernels.SearchObjective.ABS))
    stepping = {call[0]: call for call in examples(ROWS, SIZE, torch.float32, seed=5)}
    # Each job's calls, and how many arrays of ROWS x SIZE they write.
    jobs = {
        f"Draw {CANDIDATES} candidates and select": ([draw, select], len(states) + 2),
        "Select alone": ([select], 2),
        "Draw a probe": (
            [("fill", (probe, rows, rows, rows, 0, kernels.Stream.PROBE, kernels.codes.Distribution.SIGN))],
            1,
        ),
        "Combine 6 slopes": ([stepping["combine"]], 1),
        "Control an RK45 step": ([stepping["control"]], 2),
    }

    def runner(calls: list[tuple[str, tuple]], path: str) -> Callable[[], object]:
        return lambda: [getattr(KERNELS[name], path)(*arguments) for name, arguments in calls]

    table = []
    for job, (calls, written) in jobs.items():
        source, target = (stack[0].expand(written, -1, -1) for stack in (velocities, spare))
        copy = partial(target.contiguous().copy_, source.contiguous())
        seconds = race({"native": runner(calls, "native"), "twin": runner(calls, "twin"), "copy": copy}, repeats=9)
        ratio = f"{seconds['twin'] / seconds['native']:.1f}x"
        table.append([job, duration(seconds["native"]), duration(seconds["twin"]), ratio, duration(seconds["copy"])])
    report([f"{ROWS} x {SIZE:,} float32", "extension", "twin", "speed-up", "copying its output"], table)


if __name__ == "__main__":
    main()
