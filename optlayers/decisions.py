"""Losses for a network that predicts the costs c of a problem, minimize c'x over a fixed set.

The minimizer x(c) is piecewise constant in c, so its own gradient teaches nothing. Each method here
gets a useful one from a few more solves. Costs have shape (..., n). A solver is a `ConvexLayer`
whose one parameter is c and whose one variable is x, or any function from a (batch, n) tensor of
costs to an array of the minimizers. It is never differentiated.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.linalg import vecdot

__all__ = ["BlackBox", "Perturbed", "PerturbedFenchelYoung", "SPOPlus", "regret"]

Solver = Callable[[Tensor], Any]

# A decision that another one beats by this fraction of the cost is more than a solver's rounding.
_SUBOPTIMAL = 1e-3


class SPOPlus(nn.Module):
    """The SPO+ loss of Elmachtoub and Grigas (2022), a convex upper bound on the regret.

    With predicted costs ĉ and true costs c it is (2ĉ - c)'(x(c) - x(2ĉ - c)).
    """

    def __init__(self, solver: Solver) -> None:
        super().__init__()
        self.solver = solver

    def forward(self, predicted: Tensor, true: Tensor, *, best: Tensor | None = None) -> Tensor:
        """One loss a sample. `best` is x(true), which saves a solve if it is known."""
        _check_inputs(predicted, true=true, best=best)
        costs = 2 * predicted - true
        chosen, best = _minimize_with_best(self.solver, costs[None], true, best)
        return _excess(costs, best, chosen[0])


class BlackBox(nn.Module):
    """The minimizer, with the interpolated gradient of Vlastelica and others (2020).

    A gradient g in the decision becomes (x(c + λg) - x(c))/λ in the costs. Choose the
    `interpolation` λ so that λg is about as large as c: a smaller one leaves the gradient zero.
    """

    def __init__(self, solver: Solver, interpolation: float = 10.0) -> None:
        super().__init__()
        _check_positive(interpolation=interpolation)
        self.solver, self.interpolation = solver, interpolation

    def forward(self, predicted: Tensor) -> Tensor:
        """The decisions, of the shape of the costs."""
        _check_inputs(predicted)
        chosen = _minimize(self.solver, predicted)

        def pull_back(costs: Tensor, gradient: Tensor) -> Tensor:
            shifted = costs + self.interpolation * gradient
            moved = _minimize(self.solver, shifted)
            _check_monotone(costs, chosen, shifted, moved)
            return (moved - chosen) / self.interpolation

        return _Surrogate.apply(predicted, chosen, pull_back)


class _Sampling(nn.Module):
    def __init__(
        self,
        solver: Solver,
        samples: int = 10,
        sigma: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        _check_positive(samples=samples, sigma=sigma)
        self.solver, self.samples, self.sigma, self.generator = solver, samples, sigma, generator

    def _noise(self, costs: Tensor) -> Tensor:
        return costs.new_empty(self.samples, *costs.shape).normal_(generator=self.generator)


class Perturbed(_Sampling):
    """The perturbed optimizer of Berthet and others (2020): E x(c + σz), for standard normal z.

    It is smooth in c, with the Jacobian E x(c + σz) z'/σ. Both are estimated from `samples` draws.
    """

    def forward(self, predicted: Tensor) -> Tensor:
        """The mean decisions, of the shape of the costs."""
        _check_inputs(predicted)
        noise = self._noise(predicted)
        shifted = predicted.detach() + self.sigma * noise
        chosen = _minimize(self.solver, shifted)
        _check_monotone(shifted[1:], chosen[1:], shifted[:-1], chosen[:-1])

        def pull_back(costs: Tensor, gradient: Tensor) -> Tensor:
            effect = vecdot(chosen, gradient)
            if self.samples > 1:
                # Taking off the mean of the other draws lowers the variance and adds no bias.
                effect = (effect - effect.mean(0)) * self.samples / (self.samples - 1)
            return (effect[..., None] * noise).mean(0) / self.sigma

        return _Surrogate.apply(predicted, chosen.mean(0), pull_back)


class PerturbedFenchelYoung(_Sampling):
    """The perturbed Fenchel–Young loss of Berthet and others (2020), up to a constant.

    It is E (ĉ + σz)'(x(c) - x(ĉ + σz)), convex in ĉ, with the gradient x(c) - E x(ĉ + σz).
    """

    def forward(
        self, predicted: Tensor, true: Tensor | None = None, *, best: Tensor | None = None
    ) -> Tensor:
        """One loss a sample, from the `true` costs or from the `best` decisions alone."""
        _check_inputs(predicted, true=true, best=best)
        costs = predicted + self.sigma * self._noise(predicted)
        chosen, best = _minimize_with_best(self.solver, costs, true, best)
        return _excess(costs, best, chosen).mean(0)


@torch.no_grad()
def regret(solver: Solver, predicted: Tensor, true: Tensor, *, relative: bool = False) -> Tensor:
    """What each sample loses by deciding on the predicted costs: c'x(ĉ) - c'x(c).

    With `relative`, as a fraction of |c'x(c)|. It is a score, and has no gradient.
    """
    _check_inputs(predicted, true=true)
    true = true.to(torch.result_type(true, predicted))
    chosen, best = _minimize_with_best(solver, predicted[None], true, None)
    lost = _excess(true, chosen[0], best)
    return torch.where(lost == 0, lost, lost / vecdot(true, best).abs()) if relative else lost


class _Surrogate(torch.autograd.Function):
    """Returns the given decisions, and sends their gradient to the costs by `pull_back`."""

    @staticmethod
    def forward(ctx: Any, costs: Tensor, decisions: Tensor, pull_back: Callable) -> Tensor:
        ctx.save_for_backward(costs)
        ctx.pull_back = pull_back
        return decisions.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.pull_back(*ctx.saved_tensors, gradient), None, None


@torch.no_grad()
def _minimize(solver: Solver, costs: Tensor) -> Tensor:
    """x(c) for costs of shape (..., n), in one call of the solver."""
    if not costs.is_floating_point():
        costs = costs.to(torch.get_default_dtype())
    # A copy, because a combinatorial solver may well use its argument as scratch space.
    rows = costs.detach().reshape(-1, costs.shape[-1]).clone()
    if not rows.isfinite().all():
        raise ValueError("the costs hold NaN or infinite entries")
    answer = solver(rows)
    if isinstance(answer, tuple):
        if len(answer) != 1:
            raise ValueError(
                f"the solver must return the decisions alone, not {len(answer)} values"
            )
        (answer,) = answer
    decisions = torch.as_tensor(answer, dtype=costs.dtype, device=costs.device)
    if decisions.shape != rows.shape:
        raise ValueError(
            f"the solver returned shape {tuple(decisions.shape)} for costs of shape "
            f"{tuple(rows.shape)}: it must return one decision for each cost"
        )
    return decisions.reshape(costs.shape)


def _minimize_with_best(
    solver: Solver, costs: Tensor, true: Tensor | None, best: Tensor | None
) -> tuple[Tensor, Tensor]:
    """x(costs) for a stack of batches and, in the same call unless it is given, x(true)."""
    if best is not None:
        return _minimize(solver, costs), best.detach().to(costs)
    if true is None:
        raise ValueError("give the true costs, or the best decisions as best=")
    decisions = _minimize(solver, torch.cat([costs, true[None]]))
    return decisions[:-1], decisions[-1]


def _excess(costs: Tensor, other: Tensor, minimizer: Tensor) -> Tensor:
    """c'(other - minimizer), which only a solver that does not minimize can make negative."""
    excess = (costs * (other - minimizer)).sum(-1)
    size = (costs.abs() * (other.abs() + minimizer.abs())).sum(-1)
    _warn_if_negative(excess, size)
    return excess


def _check_monotone(costs: Tensor, chosen: Tensor, shifted: Tensor, moved: Tensor) -> None:
    """A minimizer moves against a change of its costs, even with a smoothing term beside them."""
    size = vecdot(costs.abs() + shifted.abs(), chosen.abs() + moved.abs())
    _warn_if_negative(vecdot(shifted - costs, chosen - moved), size)


def _warn_if_negative(excess: Tensor, size: Tensor) -> None:
    if (excess < -_SUBOPTIMAL * size.mean()).any():
        warnings.warn(
            "the solver returned a decision that is not the cheapest: it must minimize "
            "costs @ x, so negate the values of a problem that maximizes",
            stacklevel=3,
        )


def _check_inputs(predicted: Tensor, **others: Tensor | None) -> None:
    for name, value in {"predicted": predicted, **others}.items():
        if value is not None and not isinstance(value, Tensor):
            raise TypeError(f"{name} must be a tensor, not {type(value).__name__}")
    for name, other in others.items():
        if other is not None and other.shape != predicted.shape:
            raise ValueError(
                f"{name} has shape {tuple(other.shape)}, but the predicted costs have shape "
                f"{tuple(predicted.shape)}"
            )


def _check_positive(**settings: float) -> None:
    for name, value in settings.items():
        if not 0 < value < math.inf:
            raise ValueError(f"{name} must be positive and finite, not {value}")
