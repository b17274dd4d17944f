"""The mean of a signal given its measurements, if signals come from a mixture of Gaussians."""

import warnings

import torch
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor, nn

FITTED_SAMPLES, FITTING_STEPS, CLUSTERING_STEPS = 40_000, 20, 10
LEAST_VARIANCE = 4e-5  # in every direction, for signals of unit mean square
LEAST_SHARE = 1e-3  # of a sample, for a component to count it
CHUNK = 128  # samples, whose whitened copies fit in the cache

Gaussians = tuple[Tensor, Tensor, Tensor]  # each one's weight, mean and covariance


class Mixture(nn.Module):
    """Each component gives its Wiener estimate, weighted by how well it explains b."""

    log_weights: Tensor
    means: Tensor
    centres: Tensor  # of each component's measurements
    whiteners: Tensor
    filters: Tensor

    def __init__(self, m: int, n: int, components: int) -> None:
        super().__init__()
        self.register_buffer("log_weights", torch.full((components,), -torch.inf))
        shapes = {"means": (n,), "centres": (m,), "whiteners": (m, m), "filters": (m, n)}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(components, *shape))

    def fit(self, signals: Tensor, matrix: Tensor, noise: float, seed: int) -> None:
        """For measurements Ax plus noise of this standard deviation."""
        signals = signals[:: len(signals) // FITTED_SAMPLES + 1]
        # A component needs more samples than a signal has entries.
        used = max(1, min(len(self.means), len(signals) // (2 * signals.shape[1])))
        weights, means, covariances = fit_gaussians(signals, used, seed)
        eye = torch.eye(len(matrix), dtype=matrix.dtype)
        whiteners, log_scales = _whiten(matrix @ covariances @ matrix.T + noise**2 * eye)
        self.log_weights[:used], self.whiteners[:used] = weights.log() + log_scales, whiteners
        self.means[:used], self.centres[:used] = means, means @ matrix.T
        self.filters[:used] = whiteners @ matrix @ covariances

    def forward(self, measurements: Tensor) -> Tensor:
        white = (measurements - self.centres[:, None]) @ self.whiteners.mT
        shares = (self.log_weights[:, None] - white.square().sum(2) / 2).softmax(0)
        return shares.T @ self.means + torch.einsum(
            "kbm,kmn->bn", shares[..., None] * white, self.filters
        )


def unseen_estimates(
    signals: Tensor, measurements: Tensor, matrix: Tensor, noise: float, components: int, seed: int
) -> Tensor:
    """Each half's estimates by a mixture of half the size, fitted on the other half.

    A mixture recovers its own training signals too well to show a network what errors it will make.
    """
    estimates: list[Tensor] = []
    for measured, others in zip(measurements.chunk(2), signals.chunk(2)[::-1], strict=True):
        mixture = Mixture(len(matrix), matrix.shape[1], (components + 1) // 2).to(signals)
        mixture.fit(others, matrix, noise, seed)
        estimates += map(mixture, measured.split(CHUNK))
    return torch.cat(estimates)


def fit_gaussians(points: Tensor, count: int, seed: int) -> Gaussians:
    """Expectation-maximization from k-means. It is five times as fast as scikit-learn's, since it
    finds the shares in single precision and passes over those that are nearly zero."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        clusters = KMeans(count, max_iter=CLUSTERING_STEPS, random_state=seed).fit(points.numpy())
    shares = nn.functional.one_hot(torch.tensor(clusters.labels_).long(), count)
    for _ in range(FITTING_STEPS):
        shares = _shares(points, _moments(points, shares))
    return _moments(points, shares)


def _moments(points: Tensor, shares: Tensor) -> Gaussians:
    found = []
    for column in shares.T.contiguous():
        rows = (column > LEAST_SHARE).nonzero()[:, 0]
        own, share = points[rows], column[rows].to(points)
        total = share.sum().clamp(min=LEAST_SHARE)
        own -= (mean := share @ own / total)
        found.append((total / len(points), mean, (own.T * share) @ own / total))
    weights, means, covariances = map(torch.stack, zip(*found, strict=True))
    return weights, means, covariances + LEAST_VARIANCE * torch.eye(points.shape[1]).to(points)


def _shares(points: Tensor, gaussians: Gaussians) -> Tensor:
    """The probability that each point came from each Gaussian."""
    weights, means, covariances = gaussians
    whiteners, log_scales = _whiten(covariances)
    stacked, shift = whiteners.flatten(0, 1).float(), -(whiteners @ means[..., None]).float()
    white = (
        nn.functional.linear(part, stacked, shift.flatten()) for part in points.float().split(CHUNK)
    )
    distances = torch.cat([part.unflatten(1, means.shape).norm(dim=2) for part in white])
    return ((weights.log() + log_scales).float() - distances.square() / 2).softmax(1)


def _whiten(covariances: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses of their Cholesky factors, and the log determinants of those inverses."""
    roots = torch.linalg.cholesky(covariances)
    eye = torch.eye(roots.shape[-1]).to(roots)
    log_scales = -roots.diagonal(dim1=1, dim2=2).log().sum(1)
    return torch.linalg.solve_triangular(roots, eye, upper=False), log_scales
