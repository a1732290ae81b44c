"""The search against Algorithm 1 written plainly: python benchmarks/search.py [ROWS]

One corrected Euler step of ROWS images (default 2) through a 64-wide U-Net at 32 x 32.
"""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from unittest import mock

import torch
from _harness import duration, race, report
from torch import nn

from dsrf.devices import has_bf16
from dsrf.models.networks import Ncsnpp
from dsrf.ode import Euler, Search, integrate
from dsrf_cli.selftest.plain import search_step

SHAPE, DELTA, CANDIDATES, PROBES = (3, 32, 32), 0.05, 8, 8


@contextmanager
def metering(network: nn.Module) -> Iterator[list[float]]:
    """Collects the seconds of each forward and backward pass."""
    seconds = []

    def timed(function: Callable[..., object]) -> Callable[..., object]:
        def call(*arguments: object, **keywords: object) -> object:
            start = time.perf_counter()
            result = function(*arguments, **keywords)
            seconds.append(time.perf_counter() - start)
            return result

        return call

    with (
        mock.patch.object(network, "forward", timed(network.forward)),
        mock.patch.object(torch.autograd, "grad", timed(torch.autograd.grad)),
    ):
        yield seconds


def main() -> None:
    rows = int(sys.argv[1]) if sys.argv[1:] else 2
    torch.manual_seed(0)
    network = Ncsnpp(width=64, multipliers=(1, 2, 2), blocks=1).build(SHAPE).eval()
    step = partial(integrate, network, x := torch.randn(rows, *SHAPE), Euler(1))
    runners: dict[str, Callable[[], object]] = {
        "Algorithm 1, plainly": partial(search_step, network, x, DELTA, CANDIDATES, PROBES)
    }
    for precision in ["fp32", "bf16"] if has_bf16(x.device) else ["fp32"]:
        search = partial(Search, DELTA, CANDIDATES, precision=precision)
        runners[f"dsrf, 8 fresh probes, {precision}"] = partial(step, search(probes=PROBES))
        runners[f"dsrf, 1 shared probe, {precision}"] = partial(step, search(probes=1, shared_probes=True))
        runners[f"dsrf, gradient of 1 probe, {precision}"] = partial(step, search(probes=1, ranking="gradient"))

    shares = {}
    for name, run in runners.items():  # This is the warm-up too.
        with metering(network) as passes:
            start = time.perf_counter()
            run()
            shares[name] = sum(passes) / (time.perf_counter() - start)
    seconds = race(runners, repeats=2, warmup=0)
    plain = seconds["Algorithm 1, plainly"]
    report(
        [f"{rows} rows, 8 candidates", "time a row", "speed-up", "time in the network's passes"],
        [
            [name, duration(took / rows), f"{plain / took:.2f}x", f"{shares[name]:.1%}"]
            for name, took in seconds.items()
        ],
    )


if __name__ == "__main__":
    main()
