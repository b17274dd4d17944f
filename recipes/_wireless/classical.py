"""Classical power control. Gains are (batch, receiver, transmitter), over the receiver's noise."""

from itertools import product

import torch
from torch import Tensor

WMMSE_STEPS = 100
EXHAUSTIVE_LINKS = 12  # Up to here every choice of links is tried.


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return torch.einsum("...ij,...j->...i", matrices, vectors)


def split(gains: Tensor) -> tuple[Tensor, Tensor]:
    """Each link's own gain, and the matrix of the cross gains."""
    direct = gains.diagonal(dim1=-2, dim2=-1)
    return direct, gains - direct.diag_embed()


def rates(gains: Tensor, powers: Tensor) -> Tensor:
    """Each link's rate, in nats."""
    direct, cross = split(gains)
    return torch.log1p(direct * powers / (1 + times(cross, powers)))


def wmmse(
    gains: Tensor, powers: Tensor, weights: Tensor | float = 1.0, budgets: Tensor | None = None
) -> Tensor:
    """A local maximum of the weighted sum rate, as by Shi, Razaviyayn, Luo and He (2011).

    Each power is at most 1 or, given `budgets`, each of their rows a has a'p ≤ 1.
    """
    direct, cross = split(gains)
    for _ in range(WMMSE_STEPS):
        signal, disturbance = direct * powers, 1 + times(cross, powers)
        receivers = signal.sqrt() / (signal + disturbance)
        importance = weights * (1 + signal / disturbance)
        harm = importance * receivers.square()
        cost = times(gains.mT, harm)
        if budgets is not None:  # The tightest budget's multiplier, which scaling makes explicit.
            cost = cost + harm.sum(-1, keepdim=True) * budgets[(powers @ budgets.T).argmax(-1)]
        powers = (importance * receivers / cost.clamp(min=1e-300)).square() * direct
        if budgets is None:
            powers = powers.clamp(max=1)
        else:
            powers = powers / (powers @ budgets.T).amax(-1, keepdim=True)
    return powers


def best_of(gains: Tensor, candidates: Tensor, weights: Tensor | float = 1.0) -> Tensor:
    """For each channel, the best of the powers (candidate, batch, links). The first wins a tie."""
    best = (weights * rates(gains, candidates)).sum(-1).argmax(0)
    return candidates[best, torch.arange(len(gains))]


def greedy(gains: Tensor) -> Tensor:
    """Switch on, at full power, the link that adds most to the sum rate, while one does."""
    powers, each = gains.new_zeros(gains.shape[:2]), torch.eye(gains.shape[1]).to(gains)
    for _ in each:
        powers = best_of(gains, torch.cat([powers[None], powers.maximum(each[:, None])]))
    return powers


def best_known(gains: Tensor) -> Tensor:
    """WMMSE, from full power and from the best choice of links to switch on."""
    chosen, links = greedy(gains), gains.shape[1]
    if links <= EXHAUSTIVE_LINKS:
        choices = gains.new_tensor(list(product((0, 1), repeat=links)))
        direct, cross = split(gains)
        ratios = direct[..., None] * choices.T / (1 + cross @ choices.T)
        chosen = choices[ratios.log1p().sum(1).argmax(1)]
    return best_of(gains, wmmse(gains, torch.stack([chosen, torch.ones_like(chosen)])))


def rate_constraints(gains: Tensor, ratio: float) -> tuple[Tensor, Tensor]:
    """M and v, where Mp ≥ v says that each link has this signal to interference and noise ratio."""
    direct, cross = split(gains)
    return torch.eye(gains.shape[1]).to(gains) - ratio * cross / direct[..., None], ratio / direct


def least_powers(gains: Tensor, ratio: float) -> Tensor:
    """The powers that give each link just this ratio. No others give it with less of any."""
    return torch.linalg.solve_ex(*rate_constraints(gains, ratio)).result


def can_meet(gains: Tensor, ratio: float) -> Tensor:
    """Whether powers of at most 1 can give each link this ratio."""
    least = least_powers(gains, ratio)
    return ((least > 0) & (least <= 1)).all(1)
