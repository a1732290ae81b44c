import math

import pytest
import torch
from scipy.integrate import solve_ivp

from dsrf.kernels import status
from dsrf.ode import RK45, Euler, Heun, Jitter, Midpoint, integrate
from dsrf.ode.controllers import EqualSteps

pytestmark = pytest.mark.usefixtures("either_kernels")


class EqualRK45(EqualSteps):
    """The Dormand-Prince tableau under the other controller."""

    tableau = type(RK45.tableau)(RK45.tableau.nodes[:-1], RK45.tableau.stages[:-1], RK45.tableau.stages[-1])

    def __init__(self, steps):
        self.steps = steps


def scipy_alone(velocity, row, **options):
    def slope(t, y):
        with torch.no_grad():
            return velocity(torch.tensor([t], dtype=torch.float64), torch.tensor(y)[None])[0].numpy()

    return solve_ivp(slope, (0, 1), row.numpy(), **options)


def assert_as_scipy(velocity, x0, rtol, atol, **options):
    ours = integrate(velocity, x0, RK45(rtol, atol), **options)
    theirs = [scipy_alone(velocity, row, rtol=rtol, atol=atol) for row in x0]
    assert ours.ok.all()
    assert ours.nfe.tolist() == [solution.nfev for solution in theirs]
    assert max(abs(x1.numpy() - solution.y[:, -1]).max() for x1, solution in zip(ours.x1, theirs, strict=True)) < 1e-9
    return theirs


@pytest.mark.parametrize(("solver", "order"), [(Euler, 1), (Midpoint, 2), (Heun, 2), (EqualRK45, 5)])
def test_each_solver_converges_at_its_order(solver, order):
    x0 = torch.tensor([[0.5], [1.0]], dtype=torch.float64)
    exact = x0 * math.exp(math.sin(2) / 2)
    ends = [integrate(lambda t, x: (2 * t[:, None]).cos() * x, x0, solver(steps)).x1 for steps in (32, 64)]
    coarse, fine = ((x1 - exact).abs().max() for x1 in ends)
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize(("solver", "area"), [(Euler, 0), (Midpoint, 0.25), (Heun, 0.5)])
def test_one_step_is_the_quadrature_rule_of_that_name(solver, area):
    assert integrate(lambda t, x: t**2, torch.zeros(1), solver(1)).x1.item() == area


@pytest.mark.parametrize("size", [2, 5, 37])
@pytest.mark.parametrize(("rtol", "atol"), [(1e-3, 1e-3), (1e-5, 1e-7)])
def test_each_row_takes_the_steps_that_scipy_takes_on_it_alone(swirl, noise, size, rtol, atol):
    theirs = assert_as_scipy(swirl(size), noise(12, size), rtol, atol, batch_size=5)
    assert len({solution.nfev for solution in theirs}) > 1
    assert any(solution.nfev > 2 + 6 * (len(solution.t) - 1) for solution in theirs), "no step was rejected"


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "velocity",
    [
        lambda t, x: 0 * x,
        lambda t, x: torch.ones_like(x),
        lambda t, x: -80 * x,
        lambda t, x: (t[:, None] > 0.4) * (x + 1),
        lambda t, x: -30 * x.sqrt() ** 2,
    ],
    ids=["at rest", "constant", "stiff", "with a jump", "NaN where a long step overshoots"],
)
def test_awkward_fields_are_stepped_as_scipy_steps_them(velocity):
    assert_as_scipy(velocity, torch.tensor([[0.0, 0.0], [1.0, 2.0], [1e-7, 300.0]], dtype=torch.float64), 1e-3, 1e-3)


def test_float32_reaches_the_tolerance(noise):
    x0 = noise(50, 2).float()
    x1 = integrate(lambda t, x: (2 * t[:, None]).cos() * x, x0, RK45(1e-5, 1e-5)).x1
    torch.testing.assert_close(x1, x0 * math.exp(math.sin(2) / 2), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("size", [2, 3, 40])
def test_a_row_does_not_depend_on_its_neighbours_by_one_bit(noise, size):
    def velocity(t, x):
        return 4 * x.roll(1, 1) - x * x * x

    x0 = noise(40, size).float()
    together = integrate(velocity, x0, RK45())
    apart = integrate(velocity, x0.flip(0), RK45(), batch_size=3)
    assert torch.equal(together.nfe, apart.nfe.flip(0))
    # The twins' `pow` rounds the tail of a vector differently.
    exactly = {"rtol": 0, "atol": 0} if status("cpu").path != "torch" else {"rtol": 1e-4, "atol": 1e-4}
    torch.testing.assert_close(together.x1, apart.x1.flip(0), **exactly)


def test_finished_rows_give_their_places_to_waiting_ones(swirl, noise):
    network, sizes = swirl(2), []

    def velocity(t, x, row):
        sizes.append((len(x), row.max().item()))
        return network(t, x)

    solution = integrate(velocity, noise(60, 2), RK45(), labels=torch.arange(60), batch_size=8)
    assert sum(size for size, _ in sizes) == solution.nfe.sum()
    # While rows wait, a step has 8. Newcomers' two calls for their first step size are the only smaller ones.
    waiting = [size for size, newest in sizes if newest < 59]
    assert max(waiting) == 8
    assert sum(size for size in waiting if size < 8) <= 2 * 60


@pytest.mark.parametrize("solver", [Euler(), Heun(), RK45()])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rows_that_turn_bad_are_marked_and_spoil_no_others(solver, dtype):
    def velocity(t, x):
        return torch.where((x < -5) & (t[:, None] > 0.3), torch.nan, torch.where(x > 0, x * x, 0))

    x0 = torch.tensor([[0.5], [torch.nan], [-6.0], [0.1], [torch.inf], [100.0]], dtype=dtype)
    solution = integrate(velocity, x0, solver, batch_size=4)
    assert solution.ok.tolist() == [True, False, False, True, False, False]
    assert solution.x1[~solution.ok].isnan().all()
    torch.testing.assert_close(solution.x1[solution.ok], integrate(velocity, x0[solution.ok], solver).x1)
    assert solution.nfe[1] <= 8
    assert solution.nfe.max() < 1500


def test_a_row_is_given_up_at_the_step_limit():
    solution = integrate(lambda t, x, rate: -rate * x, torch.ones(2), RK45(max_steps=9), labels=torch.tensor([1, 9999]))
    assert solution.ok.tolist() == [True, False]
    assert solution.nfe[1] == 2 + 6 * 9


@pytest.mark.parametrize(
    ("steps", "t_stop", "count"), [(20, 0.5, 10), (25, 0.28, 7), (3, 0.5, 2), (4, 0, 0), (4, 1, 4)]
)
def test_the_steps_that_start_before_t_stop_are_corrected(steps, t_stop, count):
    x1 = integrate(lambda t, x: 0 * x, torch.zeros(1, 40_000), Euler(steps), Jitter(delta=1, t_stop=t_stop)).x1
    assert x1.var().item() == pytest.approx(count, rel=0.03)
