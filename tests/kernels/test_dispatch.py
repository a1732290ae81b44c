import sys
import threading
from types import SimpleNamespace

import pytest
import torch

from dsrf import kernels
from dsrf.errors import InputError
from dsrf.kernels import Stream, dispatch
from dsrf.kernels.codes import Distribution
from dsrf.kernels.examples import examples
from dsrf.progress import reporting_to


@pytest.fixture(autouse=True)
def fresh_choice(monkeypatch):
    monkeypatch.delenv("DSRF_KERNELS", raising=False)
    caches = (dispatch._status, dispatch._extension)
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


@pytest.fixture
def messages():
    events = []
    with reporting_to(events.append):
        yield events


def test_the_extension_is_the_default_and_passes_its_check(native_cpu, monkeypatch):
    assert kernels.status("cpu").path == "native-cpu"
    assert {result.kernel for result in kernels.check("cpu") if result.ok} == dispatch.KERNELS.keys()
    monkeypatch.setattr(dispatch.KERNELS["fill"], "twin", None)
    assert kernels.normal(0, torch.arange(2), 3, Stream.SOURCE).isfinite().all()


def test_the_check_names_a_kernel_that_is_wrong(native_cpu, monkeypatch):
    monkeypatch.setattr(dispatch._extension(), "tick", lambda *arguments: None)
    assert [result.kernel for result in kernels.check("cpu") if not result.ok] == ["tick"]


def test_the_extension_also_serves_a_pytorch_that_has_only_capsules(native_cpu, monkeypatch):
    monkeypatch.setattr(dispatch, "NEEDS_CAPSULES", True)
    assert all(result.ok for result in kernels.check("cpu"))


def test_a_load_error_is_told_once_and_the_twins_take_over(monkeypatch, messages):
    monkeypatch.setitem(sys.modules, "dsrf.kernels._native", None)
    for _ in range(2):
        assert kernels.normal(0, torch.arange(2), 3, Stream.SOURCE).isfinite().all()
    assert kernels.status("cpu").path == "torch"
    (message,) = messages
    assert message.warning
    assert "dsrf.kernels._native" in message.text


def test_the_twins_can_be_asked_for(monkeypatch, messages):
    monkeypatch.setenv("DSRF_KERNELS", "fast")
    with pytest.raises(InputError, match="native or torch"):
        kernels.status("cpu")
    monkeypatch.setenv("DSRF_KERNELS", "torch")
    assert kernels.status("cpu").path == "torch"
    assert not messages


def cannot_launch(*arguments, **keywords):
    raise RuntimeError("no kernel image")


@pytest.mark.parametrize(
    ("has_cuda", "compare", "reason"),
    [
        (False, None, "nvcc"),
        (True, cannot_launch, "no kernel image"),
        (True, lambda *arguments, **keywords: [kernels.Check("select", 1.0)], "select"),
    ],
)
def test_cuda_kernels_that_are_absent_or_fail_their_first_check_are_not_used(
    monkeypatch, messages, has_cuda, compare, reason
):
    monkeypatch.setattr(dispatch, "_extension", lambda: SimpleNamespace(has_cuda=has_cuda))
    monkeypatch.setattr(dispatch, "_compare", compare)
    assert dispatch._status(torch.device("cuda:0")).path == "torch"
    assert reason in messages[0].text


def test_a_gpu_runs_the_cuda_kernels(native_cuda):
    assert kernels.status("cuda").path == "native-cuda"
    assert all(result.ok for result in kernels.check("cuda"))


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda tensor: tensor.half(), "must be (float|int)"),
        (lambda tensor: torch.cat([tensor, tensor], dim=tensor.ndim - 1)[..., ::2], "must be contiguous"),
        (lambda tensor: tensor[..., None], "must have shape"),
        (lambda tensor: tensor.flatten()[0], "must have shape|too few axes"),
    ],
)
def test_every_buffer_of_every_kernel_is_checked(native_cpu, spoil, complaint):
    for name, arguments in examples(4, 3, torch.float32):
        for place, argument in enumerate(arguments):
            if isinstance(argument, torch.Tensor):
                with pytest.raises(ValueError, match=complaint):
                    native_cpu(name, (*arguments[:place], spoil(argument), *arguments[place + 1 :]))


def test_more_weights_than_slopes_are_refused(native_cpu):
    x, t = torch.zeros(2, 3), torch.zeros(2)
    with pytest.raises(ValueError, match="a slope for each"):
        native_cpu("combine", (x, t, x, t, t, x[None], (1.0, 1.0), 0.0))


def test_python_runs_while_a_kernel_does(native_cpu):
    out, rows = torch.zeros(4096, 8192), torch.arange(4096)
    first, last = out.numpy()[0, :1], out.numpy()[-1, -1:]
    kernel = threading.Thread(target=native_cpu, args=("fill", (out, rows, rows, rows, 0, 0, Distribution.NORMAL)))
    kernel.start()
    half_done = False
    while kernel.is_alive() and not half_done:
        half_done = first[0] != 0 and last[0] == 0
    kernel.join()
    assert half_done
