"""The weighted sum rate of interfering links, and the powers that maximize it.

Link l has the rate log(1 + pₗ/(Fp + v)ₗ), where F holds the cross gains and v the noise, both over
the link's own gain. For each budget aₖ'p ≤ 1, let Bₖ = F + v aₖ' and B̃ₖ = (I + Bₖ)⁻¹Bₖ. If every B̃ₖ
is nonnegative, the rates r ≥ 0 can be had exactly when each B̃ₖ diag(eʳ) has spectral radius at most
one: that is, when Σⱼ exp(log B̃ₖᵢⱼ + rⱼ + sₖⱼ - sₖᵢ) ≤ 1 for some sₖ and all i.
"""

import warnings

import cvxpy as cp
import torch
from torch import Tensor, nn

from optlayers import ConvexLayer

from ._wireless.channels import FAINT
from ._wireless.classical import best_of, wmmse

# Stands in for an entry of B̃ that is zero, whose logarithm the layer cannot take.
SMALLEST_COUPLING = 1e-6


class PowerControl(nn.Module):
    """From gains (batch, receiver, transmitter) and weights (batch, links) to the best powers."""

    noise: Tensor
    budgets: Tensor

    def __init__(
        self, noise: list[float], budgets: list[list[float]], backend: str = "auto"
    ) -> None:
        """Each row a of `budgets` is the constraint a'p ≤ 1."""
        super().__init__()
        for name, values in (("noise", noise), ("budgets", budgets)):
            self.register_buffer(name, torch.tensor(values, dtype=torch.float64), persistent=False)
        links = len(noise)
        r, w = cp.Variable(links), cp.Parameter(links)
        logs = [cp.Parameter((links, links)) for _ in budgets]
        constraints = [r >= 0]
        for log_coupling in logs:
            s = cp.Variable(links)
            exponent = log_coupling + (r + s)[None, :] - s[:, None]
            constraints += [s[0] == 0, cp.sum(cp.exp(exponent), axis=1) <= 1]
        problem = cp.Problem(cp.Maximize(w @ r), constraints)
        self.layer = ConvexLayer(problem, parameters=[w, *logs], variables=[r], backend=backend)

    def forward(self, gains: Tensor, weights: Tensor) -> Tensor:
        if not self.is_exact(gains).all():
            warnings.warn(
                "the convex form is not exact for some predicted channels, whose interference is "
                "too strong: their powers keep the budget, but may not be the best",
                stacklevel=2,
            )
        return self.best_powers(gains, weights)

    def best_powers(self, gains: Tensor, weights: Tensor) -> Tensor:
        """By the convex form or, where that cannot give them, by a search with zero gradient."""
        convex = self.is_exact(gains) & (self.best_snr(gains) > FAINT)
        if convex.all():
            return self.solve(gains, weights)
        powers, rest = 0 * gains[:, 0] * weights, ~convex
        with torch.no_grad():
            found = self.local_search(gains[rest], weights[rest], every_start=True)
        powers[rest] = found
        if convex.any():
            powers[convex] = self.solve(gains[convex], weights[convex])
        return powers

    def solve(self, gains: Tensor, weights: Tensor) -> Tensor:
        coupling = self.coupling(gains)
        (rates,) = self.layer(weights, *coupling.clamp(min=SMALLEST_COUPLING).log().unbind(1))
        # The powers that give these rates solve p = diag(eʳ - 1)(Fp + v).
        F, v = self.normalize(gains)
        ratio = rates.expm1()
        powers = torch.linalg.solve(_identity(F) - ratio[..., None] * F, ratio * v)
        return self.fill_budget(powers.clamp(min=0))

    def local_search(self, gains: Tensor, weights: Tensor, every_start: bool = False) -> Tensor:
        """WMMSE from equal powers and, with `every_start`, from each link nearly or quite alone."""
        starts, alone = torch.ones_like(weights)[None], _identity(gains)[:, None]
        if every_start:
            starts = torch.cat([starts, alone + 0.01 * starts, alone * starts])
        gains = gains / self.noise[:, None]
        return best_of(
            gains, wmmse(gains, self.fill_budget(starts), weights, self.budgets), weights
        )

    def fill_budget(self, powers: Tensor) -> Tensor:
        """Scale the powers until the tightest budget is just spent."""
        return powers / (powers @ self.budgets.T).amax(-1, keepdim=True)

    def rates(self, gains: Tensor, powers: Tensor) -> Tensor:
        F, v = self.normalize(gains)
        return torch.log1p(powers / ((F @ powers[..., None])[..., 0] + v))

    def best_snr(self, gains: Tensor) -> Tensor:
        """The highest signal-to-noise ratio that a link could have with all the power."""
        return (gains.diagonal(dim1=-2, dim2=-1) / self.noise / self.budgets.amax(0)).amax(-1)

    def is_exact(self, gains: Tensor) -> Tensor:
        """Whether the convex form is exact, for each sample."""
        return (self.coupling(gains) >= 0).flatten(1).all(1)

    def coupling(self, gains: Tensor) -> Tensor:
        """B̃, of shape (batch, budgets, links, links)."""
        F, v = self.normalize(gains)
        B = F[:, None] + v[:, None, :, None] * self.budgets[:, None, :]
        return torch.linalg.solve(_identity(B) + B, B)

    def normalize(self, gains: Tensor) -> tuple[Tensor, Tensor]:
        """F and v."""
        direct = gains.diagonal(dim1=-2, dim2=-1)
        return gains / direct[..., None] - _identity(gains), self.noise / direct


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
