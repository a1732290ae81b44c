"""What refinement lowers: the maximum mean discrepancy (MMD) from real rows, and with a condition the energy score."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

_COMPONENTS = 192
_SPACING_ROWS = 1024
_MOST_KERNELS = 6
_OFFSET_ROWS = 256
_FEW_FEATURES = 16


class FeatureMatch:
    """Compares features `(n, F)` with those of real rows, under a sum of Gaussian kernels.

    Features are first turned onto the real ones' leading principal components, and scaled halfway to white. Left as
    they are, a few components drown the rest; fully whitened, the faintest add only noise. The widest kernel has the
    median squared distance, and each next one a quarter of the last, down to the distance between near neighbours.
    """

    def __init__(self, real: Tensor) -> None:
        device, real = real.device, real.cpu()  # Not every device has eigh, or float64.
        mean = real.mean(dim=0)
        covariance = torch.cov(real.T).reshape(len(mean), -1).double()
        # A few coordinates keep their own axes, along which the edges of data tend to run.
        few = len(mean) <= _FEW_FEATURES
        variances, axes = (covariance.diag(), torch.eye(len(mean))) if few else torch.linalg.eigh(covariance)
        variances = variances[-_COMPONENTS:].clamp(min=0)
        projection = (axes[:, -_COMPONENTS:] / (variances + 1e-4 * variances.mean() + 1e-30) ** 0.25).float()
        some = (real[:_SPACING_ROWS] - mean) @ projection
        squares = torch.cdist(some, some).square()
        median = squares.median().item() or squares.mean().item() or 1.0
        near = squares.fill_diagonal_(math.inf).amin(dim=1).median().item() / median
        self._kernels = min(_MOST_KERNELS, max(2, round(-math.log(max(near, 1e-9), 4))))
        self._mean, self._projection = mean.to(device), (projection / math.sqrt(median)).to(device)
        self.real = self.project(real.to(device))

    def __call__(self, features: Tensor, real_rows: Tensor) -> tuple[Tensor, Tensor]:
        """The unbiased squared MMD against the real rows with these numbers, and its gradient in `features`."""
        x, y = self.project(features), self.real[real_rows]
        own, push = self._kernel(x, x)
        cross, pull = self._kernel(x, y)
        n, few = len(x), y[:_OFFSET_ROWS]  # This last term moves nothing. It only makes 0 mean a match.
        loss = self._off_diagonal(own) - 2 * cross.mean() + self._off_diagonal(self._kernel(few, few)[0])
        gradient = _towards(x, x, push) / (n - 1) - _towards(x, y, pull) / len(y)
        return loss, 4 / n * gradient @ self._projection.T

    def project(self, features: Tensor) -> Tensor:
        return (features - self._mean) @ self._projection

    def _kernel(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """`k = sum_i exp(-4^i d)` at each pair's squared distance `d`, and `-dk/dd`."""
        term = torch.addmm(-y.square().sum(dim=1), x, y.T, alpha=2).sub_(x.square().sum(dim=1, keepdim=True))
        term = term.clamp_(max=0).exp_()
        value, slope = term.clone(), term.clone()
        for index in range(1, self._kernels):
            value += term.square_().square_()
            slope.add_(term, alpha=4**index)
        return value, slope

    def _off_diagonal(self, kernel: Tensor) -> Tensor:
        return (kernel.sum() - kernel.trace()) / max(1, len(kernel) * (len(kernel) - 1))


def _towards(x: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """For each row of `x`, the weighted sum of its steps to the rows of `y`."""
    return weights @ y - weights.sum(dim=1, keepdim=True) * x


def energy_gradient(states: Tensor, partners: Tensor) -> Tensor:
    """The gradient in `states` of the mean energy score, with distances as RMS gaps.

    Rows `i` and `i + len(partners)` are two samples `x` and `x'` for the condition of the real row `y = partners[i]`.
    The score `(|x - y| + |x' - y| - |x - x'|) / 2` is least when they are distributed as `y` is (Gneiting and Raftery).
    """
    count = len(states) - len(partners)  # Of an odd batch, one row has no twin.
    first, second, real = states[:count], states[len(partners) :], partners[:count]
    apart, gradient = normalize(first - second), torch.zeros_like(states)
    gradient[:count], gradient[len(partners) :] = normalize(first - real) - apart, normalize(second - real) + apart
    return gradient / (2 * count * math.sqrt(states.shape[1]))
