"""The barriers of the exponential and power cones, both of degree three."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from optlayers._conic.barriers.barrier import all_places
from optlayers._conic.cones.boundary import dot

_DEGREE = 3
# The step lengths that are tried all at once. The first leaves room beyond a full step.
_TRIALS = (1.2, 0.9, 0.7, 0.5, 0.35, 0.2, 0.1, 0.05, 0.02, 5e-3, 1e-3, 1e-4, 1e-6)


class _Nonsymmetric(ABC):
    places = all_places(3)

    @abstractmethod
    def dual(self, s: Tensor) -> Tensor: ...

    @abstractmethod
    def _hessian_root(self, s: Tensor) -> list[Tensor]:
        """Vectors g with Σ gg' = ∇²F(s). The sum itself would square the condition number."""

    @abstractmethod
    def _contains(self, v: Tensor, in_dual: bool) -> Tensor: ...

    def factor(self, s: Tensor, y: Tensor) -> Tensor:
        """The Hessian at this cone's own μ, with the BFGS update that makes it take s to y."""
        R = torch.linalg.qr(torch.stack(self._hessian_root(s), -2), mode="r").R
        L = torch.linalg.solve_triangular(R, torch.eye(3).to(s), upper=True)
        gap = dot(s, y)
        change = ((self.dual(s) / _DEGREE - y / gap)[..., None] * L).sum(-2, keepdim=True)
        return (L + s[..., None] * change).flatten(-2) * (_DEGREE / gap).sqrt()

    def inverse_max_step(self, v: Tensor, step: Tensor, in_dual: bool) -> Tensor:
        trials = v.new_tensor(_TRIALS)[:, None, None]
        inside = self._contains(v + trials[..., None] * step, in_dual)
        return 1 / (trials * inside).amax(0)


def _vector(*entries: Tensor) -> Tensor:
    return torch.stack(entries, -1)


class ExponentialBarrier(_Nonsymmetric):
    """F = -log(s log(t/s) - r) - log s - log t."""

    def __init__(self, like: Tensor) -> None:
        self.centre = like.new_tensor([-0.827838399, 0.805102005, 1.290927713])

    def dual(self, s: Tensor) -> Tensor:
        normal, _, second, third = self._hessian_root(s)
        return normal + second + third

    def _hessian_root(self, s: Tensor) -> list[Tensor]:
        r, s, t = s.unbind(-1)
        log, zero = (t / s).log(), torch.zeros_like(r)
        room = (s * log - r)[..., None]
        second, third = _vector(zero, 1 / s, zero), _vector(zero, zero, 1 / t)
        bend = (s[..., None] / room).sqrt() * (second - third)
        return [_vector(zero - 1, log - 1, s / t) / room, bend, second, third]

    def _contains(self, v: Tensor, in_dual: bool) -> Tensor:
        r, s, t = v.unbind(-1)
        if in_dual:
            r, s = r - s, -r
        return (s > 0) & (s * (t / s).log() > r)


class PowerBarrier(_Nonsymmetric):
    """F = -log(φ² - t²) - (1 - α) log r - α log s, for the mean φ = r^α s^(1-α)."""

    def __init__(self, exponents: Sequence[float], like: Tensor) -> None:
        alpha = like.new_tensor(exponents)
        self._weights = _vector(alpha, 1 - alpha)
        self.centre = _vector(1 + alpha, 2 - alpha, 0 * alpha).sqrt()

    def dual(self, s: Tensor) -> Tensor:
        above, below, *_ = self._hessian_root(s)
        return above + below + torch.nn.functional.pad((1 - self._weights) / s[..., :2], (0, 1))

    def _hessian_root(self, s: Tensor) -> list[Tensor]:
        pair, t = s[..., :2], s[..., 2:]
        mean, one = self._mean(pair), torch.ones_like(t)
        slope = mean * self._weights / pair
        above, below = (torch.cat([slope, sign * one], -1) / (mean + sign * t) for sign in (-1, 1))
        first, second = (torch.eye(3).to(s)[:2] / pair[..., None]).unbind(-2)
        alpha, beta = self._weights.split(1, -1)
        bend = mean * (2 * alpha * beta / ((mean - t) * (mean + t))).sqrt() * (first - second)
        return [above, below, bend, beta.sqrt() * first, alpha.sqrt() * second]

    def _contains(self, v: Tensor, in_dual: bool) -> Tensor:
        pair = v[..., :2] / self._weights if in_dual else v[..., :2]
        return self._mean(pair)[..., 0] > v[..., 2].abs()  # a negative factor gives NaN

    def _mean(self, pair: Tensor) -> Tensor:
        return dot(pair.log(), self._weights).exp()
