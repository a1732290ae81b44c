"""The CPU kernels and the CUDA source, held to their twins."""

import math

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from dsrf.kernels import Phase
from dsrf.kernels.dispatch import KERNELS, copies, max_error
from dsrf.kernels.examples import examples

BACKENDS = ["native_cpu", "cuda_on_host", "native_cuda"]
TROUBLE = [math.nan, math.inf, -math.inf, 0.0]


@pytest.fixture(scope="module", params=BACKENDS)
def run(request):
    return request.getfixturevalue(request.param)


def spoil(arguments, values, seed):
    """Put `values` at random places in each array of states, slopes or samples."""
    generator = torch.Generator().manual_seed(seed)
    for argument in arguments:
        if (
            isinstance(argument, torch.Tensor)
            and argument.is_floating_point()
            and argument.ndim > 1
            and argument.numel()
        ):
            places = torch.randint(argument.numel(), (len(values),), generator=generator)
            argument.view(-1)[places] = torch.tensor(values, dtype=argument.dtype)


def assert_agree(run, name, arguments):
    ours, theirs = copies(arguments, "cpu"), copies(arguments, "cpu")
    run(name, ours)
    KERNELS[name].twin(*theirs)
    exact = arguments[0].dtype == torch.float64 and name != "perturb"  # Normal draws are float32.
    assert max_error(ours, theirs) <= (1e-12 if exact else 2e-5), name


@settings(max_examples=12)
@given(
    n=st.integers(0, 5),
    d=st.integers(1, 40) | st.integers(120, 270),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    trouble=st.lists(st.sampled_from(TROUBLE), max_size=3),
    seed=st.integers(0, 2**32),
)
@example(n=0, d=3, dtype=torch.float32, trouble=[], seed=0)
@example(n=301, d=2, dtype=torch.float32, trouble=TROUBLE * 20, seed=1)
@example(n=301, d=3, dtype=torch.float64, trouble=TROUBLE * 20, seed=2)
@example(n=7, d=131, dtype=torch.float32, trouble=TROUBLE, seed=3)
def test_every_kernel_agrees_with_its_twin(run, n, d, dtype, trouble, seed):
    for name, arguments in examples(n, d, dtype, seed):
        spoil(arguments, trouble, seed)
        assert_agree(run, name, arguments)


@pytest.mark.parametrize("d", [2, 40])
def test_a_state_at_rest_gets_the_same_steps(run, d):
    for name, arguments in examples(3, d, torch.float64):
        if name in ("trial_step", "first_step", "control"):
            zeroed = [a * 0 if isinstance(a, torch.Tensor) and a.ndim > 1 else a for a in arguments]
            assert_agree(run, name, zeroed)


def test_the_examples_cover_every_kernel_and_every_outcome_of_a_step():
    cases = dict(examples(301, 2, torch.float32))
    assert cases.keys() == KERNELS.keys()
    KERNELS["control"].twin(*cases["control"])
    assert set(cases["control"][6].tolist()) == set(Phase)


def test_the_thread_count_changes_no_bit(native_cpu):
    before = torch.get_num_threads()
    try:
        for name, arguments in [*examples(37, 3072, torch.float32), *examples(50_001, 2, torch.float32)]:
            results = [copies(arguments, "cpu") for _ in range(2)]
            for threads, result in zip((1, 3), results, strict=True):
                torch.set_num_threads(threads)
                native_cpu(name, result)
            assert max_error(*results) == 0, name
    finally:
        torch.set_num_threads(before)


def test_cuda_kernels_run_on_the_current_stream(native_cuda):
    x, out, times = torch.zeros(4, 3072, device="cuda"), torch.empty(4, 3072, device="cuda"), torch.ones(4).cuda()
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        torch.cuda._sleep(10**8)  # A kernel on any other stream would overtake the fill.
        x.fill_(1)
        KERNELS["combine"].native(out, times.clone(), x, times, times, x[None], (1.0,), 0.0)
        assert (out == 2).all()
