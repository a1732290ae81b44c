import pytest
import torch
from torch import nn

from dsrf.kernels import dispatch


class Swirl(nn.Module):
    """A small float64 network whose Jacobian is dense and varies from row to row."""

    def __init__(self, size):
        super().__init__()
        generator = torch.Generator().manual_seed(size)
        self.first = nn.Parameter(torch.randn(size, 16, generator=generator, dtype=torch.float64) * 2 / size**0.5)
        self.second = nn.Parameter(torch.randn(16, size, generator=generator, dtype=torch.float64) / 2)

    def forward(self, t, x):
        return ((x.flatten(1) @ self.first + 3 * t[:, None]).sin() @ self.second).view(x.shape)


@pytest.fixture
def swirl():
    return Swirl


@pytest.fixture
def noise():
    return lambda *shape: torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.fixture
def jacobian():
    """The full Jacobian at one row."""

    def at(velocity, t, x):
        time = torch.tensor([t], dtype=x.dtype)
        return torch.autograd.functional.jacobian(lambda y: velocity(time, y[None])[0], x).view(x.numel(), -1)

    return at


@pytest.fixture(params=["native", "torch"])
def either_kernels(request, monkeypatch):
    monkeypatch.setenv("DSRF_KERNELS", request.param)
    dispatch._status.cache_clear()
    yield
    dispatch._status.cache_clear()
