"""The maximum mean discrepancy (MMD) between the features of samples and those of real rows."""

import math

import torch
from torch import Tensor

_COMPONENTS = 192
_SPACING_ROWS = 1024
_MAX_KERNELS = 6
_OFFSET_ROWS = 256
_FEW_FEATURES = 16
_LOG2_E = math.log2(math.e)  # On a CPU, exp is several times slower than exp2 where it underflows.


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
        return self._mean_kernel(x, x) - 2 * self._mean_kernel(x, y) + self._mean_kernel(few, few)

    def project(self, features: Tensor) -> Tensor:
        return (features - self._mean) @ self._projection

    def _mean_kernel(self, x: Tensor, y: Tensor) -> Tensor:
        """The mean of `sum_i exp(-4^i d)` over pairs of rows at squared distance `d`. No row is paired with itself."""
        own, others = (_LOG2_E * rows.square().sum(dim=1) for rows in (x, y))
        exponent = torch.addmm(-others, 2 * _LOG2_E * x, y.T).add_(-own[:, None])
        exponent.detach().clamp_(max=0)  # It only undoes rounding, so autograd is spared a mask.
        if x is y:
            exponent.detach().fill_diagonal_(-math.inf)
        narrower = [(exponent * 4**i).exp2_().sum() for i in range(1, self._kernels)]
        return sum(narrower, exponent.exp2_().sum()) / max(1, len(x) * (len(y) - (x is y)))
