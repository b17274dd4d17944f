"""Losses for a network that predicts the costs c of a problem, minimize c'x over a fixed set.

The minimizer x(c) is piecewise constant in c, so its own gradient teaches nothing. Each method here
gets a useful one from a few more solves. A solver is any function from a (batch, n) tensor of costs
to an array of the minimizers, or a `ConvexLayer`. It is never differentiated. Costs have
the shape (..., n), and a loss has one number a sample.

A layer may maximize, and have several variables. Its other parameters follow the costs in each
call, by position or by name. The decisions x are whatever the costs multiply in its objective.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.linalg import vecdot

from optlayers._oracle import Decisions, Oracle, Solver

__all__ = ["BlackBox", "Perturbed", "PerturbedFenchelYoung", "SPOPlus", "regret"]

# A decision that another one beats by this fraction of the cost is more than a solver's rounding.
_SUBOPTIMAL = 1e-3


class SPOPlus(nn.Module):
    """The SPO+ loss of Elmachtoub and Grigas (2022), a convex upper bound on the regret.

    With predicted costs ĉ and true costs c it is (2ĉ - c)'(x(c) - x(2ĉ - c)).
    """

    def __init__(self, solver: Solver) -> None:
        super().__init__()
        self.solver = solver

    def forward(
        self,
        predicted: Tensor,
        true: Tensor,
        *further: Any,
        best: Tensor | None = None,
        **named: Any,
    ) -> Tensor:
        """One loss a sample. `best` is x(true), which saves a solve if it is known."""
        _check_inputs(predicted, true=true, best=best)
        oracle = Oracle(self.solver, further, named)
        costs = oracle.costs(2 * predicted - true)
        chosen, optimal = _minimize_with_best(oracle, costs[None], true, best)
        return _excess(costs, optimal, chosen.at(0))


class BlackBox(nn.Module):
    """The minimizer, with the interpolated gradient of Vlastelica and others (2020).

    A gradient g in the decision becomes (x(c + λg) - x(c))/λ in the costs. Choose the
    `interpolation` λ so that λg is about as large as c: a smaller one leaves the gradient zero.
    """

    def __init__(self, solver: Solver, interpolation: float = 10.0) -> None:
        super().__init__()
        _check_positive(interpolation=interpolation)
        self.solver, self.interpolation = solver, interpolation

    def forward(self, predicted: Tensor, *further: Any, **named: Any) -> Tensor:
        """The decisions, of the shape of the costs."""
        _check_inputs(predicted)
        oracle = Oracle(self.solver, further, named)
        flat = oracle.costs(predicted)
        chosen = oracle.minimize(flat).x

        def pull_back(costs: Tensor, gradient: Tensor) -> Tensor:
            shifted = costs + self.interpolation * gradient
            moved = oracle.minimize(shifted).x
            _check_monotone(costs, chosen, shifted, moved)
            return (moved - chosen) / self.interpolation

        return _Surrogate.apply(flat, chosen, pull_back).reshape(predicted.shape)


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

    def forward(self, predicted: Tensor, *further: Any, **named: Any) -> Tensor:
        """The mean decisions, of the shape of the costs."""
        _check_inputs(predicted)
        oracle = Oracle(self.solver, further, named)
        flat = oracle.costs(predicted)
        noise = self._noise(flat)
        shifted = flat.detach() + self.sigma * noise
        chosen = oracle.minimize(shifted).x
        _check_monotone(shifted[1:], chosen[1:], shifted[:-1], chosen[:-1])

        def pull_back(costs: Tensor, gradient: Tensor) -> Tensor:
            effect = vecdot(chosen, gradient)
            if self.samples > 1:
                # Taking off the mean of the other draws lowers the variance and adds no bias.
                effect = (effect - effect.mean(0)) * self.samples / (self.samples - 1)
            return (effect[..., None] * noise).mean(0) / self.sigma

        return _Surrogate.apply(flat, chosen.mean(0), pull_back).reshape(predicted.shape)


class PerturbedFenchelYoung(_Sampling):
    """The perturbed Fenchel–Young loss of Berthet and others (2020), up to a constant.

    It is E (ĉ + σz)'(x(c) - x(ĉ + σz)), convex in ĉ, with the gradient x(c) - E x(ĉ + σz).
    """

    def forward(
        self,
        predicted: Tensor,
        true: Tensor | None = None,
        *further: Any,
        best: Tensor | None = None,
        **named: Any,
    ) -> Tensor:
        """One loss a sample, from the `true` costs or from the `best` decisions alone."""
        _check_inputs(predicted, true=true, best=best)
        oracle = Oracle(self.solver, further, named)
        flat = oracle.costs(predicted)
        costs = flat + self.sigma * self._noise(flat)
        chosen, optimal = _minimize_with_best(oracle, costs, true, best)
        return _excess(costs, optimal, chosen).mean(0)


@torch.no_grad()
def regret(
    solver: Solver,
    predicted: Tensor,
    true: Tensor,
    *further: Any,
    relative: bool = False,
    reduction: Literal["none", "sum"] = "none",
    **named: Any,
) -> Tensor:
    """What each sample loses by deciding on the predicted costs: c'x(ĉ) - c'x(c).

    With `relative`, as a fraction of |c'x(c)|. With `reduction="sum"` too, it is the sum of the
    regrets over the sum of those, which PyEPO reports. It is a score, and has no gradient.
    """
    _check_inputs(predicted, true=true)
    if reduction not in ("none", "sum"):
        raise ValueError(f"reduction must be 'none' or 'sum', not {reduction!r}")
    oracle, true = Oracle(solver, further, named), true.to(torch.result_type(true, predicted))
    chosen, best = _minimize_with_best(oracle, oracle.costs(predicted)[None], true, None)
    costs = oracle.costs(true)
    lost = _excess(costs, chosen.at(0), best)
    size = ((costs * best.x).sum(-1) + (0 if best.rest is None else best.rest)).abs()
    if reduction == "sum":
        lost, size = lost.sum(), size.sum()
    return torch.where(lost == 0, lost, lost / size) if relative else lost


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


def _minimize_with_best(
    oracle: Oracle, costs: Tensor, true: Tensor | None, best: Tensor | None
) -> tuple[Decisions, Decisions]:
    """x(costs) for a stack of batches and, in the same call unless it is given, x(true)."""
    if best is not None:
        return oracle.minimize(costs), Decisions(oracle.flat(best.detach().to(costs)), None)
    if true is None:
        raise ValueError("give the true costs, or the best decisions as best=")
    decisions = oracle.minimize(torch.cat([costs, oracle.costs(true)[None]]))
    return decisions.at(slice(-1)), decisions.at(-1)


def _excess(costs: Tensor, other: Decisions, minimizer: Decisions) -> Tensor:
    """The objective's excess, which only a solver that does not minimize can make negative."""
    excess = (costs * (other.x - minimizer.x)).sum(-1)
    size = (costs.abs() * (other.x.abs() + minimizer.x.abs())).sum(-1)
    if minimizer.rest is not None:
        if other.rest is None:  # given decisions, whose rest would only add a constant
            return excess - minimizer.rest
        excess, size = excess + other.rest - minimizer.rest, size + minimizer.rest.abs()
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
            "costs @ x, so negate the values for a function that maximizes",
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
