"""Per-row RK45 against torchode, torchdiffeq and SciPy: python benchmarks/rk45.py [MODEL.safetensors]

With no 2D model given, the paper's MLP is trained briefly on the checkerboard.

The error is the root mean square distance from the endpoints of a float64 solve by SciPy at tolerance 1e-6 (for the
MLP, over the first 512 rows).
"""

import copy
import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
import torchdiffeq
import torchode
from _flows import fit
from _harness import duration, race, report
from scipy.integrate import solve_ivp
from torch import Tensor, nn

from dsrf import load_model
from dsrf.data import Checkerboard
from dsrf.models.networks import Mlp
from dsrf.ode import RK45, Velocity, integrate

ROWS, TOLERANCE = 4096, 1e-3
Solve = Callable[[Velocity, Tensor], Tensor]


class Metered:
    """A velocity that counts the rows it is given and the time it takes."""

    def __init__(self, velocity: Velocity) -> None:
        self.velocity, self.rows, self.seconds = velocity, 0, 0.0

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        start = time.perf_counter()
        v = self.velocity(t, x)
        self.seconds += time.perf_counter() - start
        self.rows += len(x)
        return v


def with_dsrf(velocity: Velocity, x0: Tensor, tolerance: float = TOLERANCE) -> Tensor:
    return integrate(velocity, x0, RK45(tolerance, tolerance)).x1


def with_torchode(velocity: Velocity, x0: Tensor) -> Tensor:
    term = torchode.ODETerm(velocity)
    controller = torchode.IntegralController(atol=TOLERANCE, rtol=TOLERANCE, term=term)
    problem = torchode.InitialValueProblem(x0, t_start=torch.zeros(len(x0)), t_end=torch.ones(len(x0)))
    return torchode.AutoDiffAdjoint(torchode.Dopri5(term), controller).solve(problem).ys[:, -1]


def with_torchdiffeq(velocity: Velocity, x0: Tensor) -> Tensor:
    times = torch.tensor([0.0, 1.0])
    return torchdiffeq.odeint(lambda t, x: velocity(t.expand(len(x)), x), x0, times, rtol=TOLERANCE, atol=TOLERANCE)[-1]


def with_scipy(velocity: Velocity, x0: Tensor, tolerance: float = TOLERANCE) -> Tensor:
    def slope(t: float, y: np.ndarray) -> np.ndarray:
        return velocity(x0.new_full((len(x0),), t), torch.from_numpy(y).to(x0.dtype).view_as(x0)).numpy().ravel()

    path = solve_ivp(slope, (0, 1), x0.numpy().ravel(), rtol=tolerance, atol=tolerance).y
    return torch.from_numpy(path[:, -1]).view_as(x0)


def compare(title: str, velocity: Velocity, x0: Tensor, exact: Tensor, repeats: int) -> None:
    """`exact` holds the endpoints of the first rows."""

    def error(x1: Tensor) -> float:
        return (x1[: len(exact)] - exact).square().sum(dim=1).mean().sqrt().item()

    solvers: dict[str, Solve] = {
        "dsrf": with_dsrf,
        "torchode": with_torchode,
        "torchdiffeq, whole batch": with_torchdiffeq,
        "SciPy, whole batch": with_scipy,
    }
    # The loosest tolerance, in steps of a factor 2, at which dsrf is as accurate as SciPy.
    goal = error(with_scipy(velocity, x0))
    tolerances = (TOLERANCE * 2.0**power for power in range(3, -12, -1))
    equal = next(
        tolerance for tolerance in tolerances if error(with_dsrf(velocity, x0[: len(exact)], tolerance)) <= goal
    )
    solvers[f"dsrf at SciPy's error (tolerance {equal:.1e})"] = partial(with_dsrf, tolerance=equal)

    cells = {}
    for name, solve in solvers.items():
        metered, start = Metered(velocity), time.perf_counter()
        x1 = solve(metered, x0)
        share = metered.seconds / (time.perf_counter() - start)
        cells[name] = [f"{metered.rows / len(x0):.1f}", f"{error(x1):.1e}", f"{share:.1%}"]
    seconds = race({name: partial(solve, velocity, x0) for name, solve in solvers.items()}, repeats, warmup=0)
    rows = [[name, duration(took), f"{took / seconds['dsrf']:.2f}x", *cells[name]] for name, took in seconds.items()]
    report([title, "time", "against dsrf", "evaluations a row", "error", "time in the velocity"], rows)


def checkerboard_flow() -> nn.Module:
    board = Checkerboard(2.0)
    return fit(Mlp().build((2,)), lambda step: torch.from_numpy(board.draw(256, step)), steps=1500, rate=2e-3)


def nearly_free(t: Tensor, x: Tensor) -> Tensor:
    return (3 * x).sin_()


def main() -> None:
    torch.manual_seed(0)
    x0, network = torch.randn(ROWS, 2), load_model(sys.argv[1]) if sys.argv[1:] else checkerboard_flow()
    with torch.no_grad():
        exact = with_scipy(copy.deepcopy(network).double(), x0[:512].double(), 1e-6)
        compare("The 2D model", network, x0, exact, repeats=3)
        compare("v = sin 3x", nearly_free, x0, with_scipy(nearly_free, x0.double(), 1e-6), repeats=31)


if __name__ == "__main__":
    main()
