"""The maximum mean discrepancy (MMD) between the features of samples and those of real rows."""

import math

import torch
from torch import Tensor

_COMPONENTS = 192
_SPACING_ROWS = 1024
_MAX_KERNELS = 6
_OFFSET_ROWS = 256
_FEW_FEATURES = 16


class FeatureMatch:
    """Compares features `(n, F)` with those of real rows, under a sum of Gaussian kernels.

    Features are first projected onto the real ones' leading principal components, and scaled halfway to white. Left as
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
        self._kernels = min(_MAX_KERNELS, max(2, round(-math.log(max(near, 1e-9), 4))))
        self._mean, self._projection = mean.to(device), (projection / math.sqrt(median)).to(device)
        self.real = self.project(real.to(device))

    def __call__(self, features: Tensor, real_rows: Tensor) -> Tensor:
        """The unbiased squared MMD against the real rows with these numbers."""
        x, y = self.project(features), self.real[real_rows]
        few = y[:_OFFSET_ROWS]  # This last term moves nothing. It only makes 0 mean a match.
        return _off_diagonal(self._kernel(x, x)) - 2 * self._kernel(x, y).mean() + _off_diagonal(self._kernel(few, few))

    def project(self, features: Tensor) -> Tensor:
        return (features - self._mean) @ self._projection

    def _kernel(self, x: Tensor, y: Tensor) -> Tensor:
        """`sum_i exp(-4^i d)` at each pair's squared distance `d`."""
        closeness = torch.addmm(-y.square().sum(dim=1), x, y.T, alpha=2) - x.square().sum(dim=1, keepdim=True)
        total = term = closeness.clamp(max=0).exp()
        for _ in range(1, self._kernels):
            term = term.square().square()
            total = total + term
        return total


def _off_diagonal(kernel: Tensor) -> Tensor:
    return (kernel.sum() - kernel.trace()) / max(1, len(kernel) * (len(kernel) - 1))
