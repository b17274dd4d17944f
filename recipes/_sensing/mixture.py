"""The mean of a signal given its measurements, if signals come from a mixture of Gaussians."""

import warnings

import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from torch import Tensor, nn

COMPONENTS = 12
FITTED_SAMPLES, FITTING_STEPS = 10_000, 20
LEAST_VARIANCE = 4e-5  # in every direction, for signals of unit mean square


class Mixture(nn.Module):
    """Each component gives its Wiener estimate, weighted by how well it explains b."""

    log_weights: Tensor
    means: Tensor
    centres: Tensor  # of each component's measurements
    whiteners: Tensor
    filters: Tensor

    def __init__(self, m: int, n: int) -> None:
        super().__init__()
        self.register_buffer("log_weights", torch.full((COMPONENTS,), -torch.inf))
        shapes = {"means": (n,), "centres": (m,), "whiteners": (m, m), "filters": (m, n)}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(COMPONENTS, *shape))

    def fit(self, signals: Tensor, matrix: Tensor, noise: float, seed: int) -> None:
        """For measurements Ax plus noise of this standard deviation."""
        signals = signals[:: len(signals) // FITTED_SAMPLES + 1]
        # A component needs more samples than a signal has entries.
        used = max(1, min(COMPONENTS, len(signals) // (2 * signals.shape[1])))
        fit = GaussianMixture(
            used, reg_covar=LEAST_VARIANCE, max_iter=FITTING_STEPS, random_state=seed
        )
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            fit.fit(signals.numpy())
        weights, means, covariances = map(
            torch.tensor, (fit.weights_, fit.means_, fit.covariances_)
        )
        eye = torch.eye(len(matrix), dtype=matrix.dtype)
        root = torch.linalg.cholesky(matrix @ covariances @ matrix.T + noise**2 * eye)
        self.log_weights[:used] = weights.log() - root.diagonal(dim1=1, dim2=2).log().sum(1)
        self.means[:used], self.centres[:used] = means, means @ matrix.T
        self.whiteners[:used] = torch.linalg.solve_triangular(root, eye, upper=False)
        self.filters[:used] = self.whiteners[:used] @ matrix @ covariances

    def forward(self, measurements: Tensor) -> Tensor:
        white = (measurements - self.centres[:, None]) @ self.whiteners.mT
        shares = (self.log_weights[:, None] - white.square().sum(2) / 2).softmax(0)
        return (shares[..., None] * (self.means[:, None] + white @ self.filters)).sum(0)
