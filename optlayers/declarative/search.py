"""The search for a local minimum: an augmented Lagrangian, minimized by Newton steps.

φ(x) = f(x) + Σ Π(yᵢ + σᵢcᵢ(x))² / 2σᵢ,    then  y ← Π(y + σc)  and σ rises.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from optlayers._support.batches import norm_inf
from optlayers.declarative.optimality import equilibrate, invert_kkt, times, verify, x_scale
from optlayers.declarative.problem import SmoothProblem

_ROUNDS = 10  # each raises σ tenfold
_STEPS_A_ROUND = 100
_POLISH_STEPS = 3
_BISECTIONS = 40
_FLAT = 1e-10  # the least curvature of an equilibrated Newton matrix


class Found(NamedTuple):
    x: Tensor
    y: Tensor
    optimal: Tensor
    iterations: Tensor
    residuals: Tensor


def search(
    problem: SmoothProblem,
    x: Tensor,
    wanted: Tensor,
    first_penalty: float,
    tolerance: float,
    limit: int,
) -> Found:
    """Look for a local minimum near x, for the wanted samples, in at most `limit` Newton steps.

    `first_penalty` is σ in the problem's own units. The higher it is, the less x may stray
    from the constraints, and the slower it moves along them.
    """
    y = x.new_zeros(len(x), len(problem.is_equality))
    at = problem.expand(x, y)
    curvature = torch.maximum(norm_inf(at.hessian.flatten(1)), norm_inf(at.gradient) / x_scale(x))
    slope = torch.maximum(at.jacobian.norm(dim=-1), at.c.abs() / x_scale(x))
    curvature, slope = (torch.where(part > 0, part, 1.0) for part in (curvature, slope))
    penalty = first_penalty * curvature / slope**2
    stray = norm_inf(problem.project(at.c) / slope) + 1e3 * x_scale(x)

    iterations = torch.zeros_like(wanted, dtype=torch.int64)
    found = Found(x, y, torch.zeros_like(wanted), iterations, x.new_full((len(x), 3), torch.nan))
    for _ in range(_ROUNDS):
        running = wanted & ~found.optimal & (found.iterations < limit)
        if not running.any():
            break
        budget = running * (limit - found.iterations).clamp(max=_STEPS_A_ROUND)
        moved, steps = _Merit(problem, y, penalty).minimize(x, budget)
        c = problem.evaluate(moved)[1]
        # With too weak a penalty, φ of a nonconvex problem can fall for ever: try again from x.
        held = norm_inf(problem.project(c) / slope) <= stray
        x, y = moved.where(held, x), problem.project(y + penalty * c).where(held, y)
        point = _polish(problem, x, y, penalty)
        optimal, residuals = verify(problem, *point, tolerance)
        new = Found(*point, optimal, found.iterations + steps, residuals)
        found = Found(*(_choose(running, *pair) for pair in zip(new, found, strict=True)))
        penalty = 10 * penalty
    return found


def _choose(samples: Tensor, new: Tensor, old: Tensor) -> Tensor:
    return torch.where(samples if new.ndim == 1 else samples[:, None], new, old)


def _polish(problem: SmoothProblem, x: Tensor, y: Tensor, penalty: Tensor) -> tuple[Tensor, Tensor]:
    """Newton steps on the KKT equations, which give the digits that a penalty cannot."""
    for _ in range(_POLISH_STEPS):
        at = problem.expand(x, y)
        active = problem.is_equality | (y + penalty * at.c > 0)
        gradient = at.gradient - times(at.jacobian.mT, y * ~active)
        step = times(invert_kkt(at, active)[0], torch.cat([gradient, at.c * active], 1))
        x, y = x - step[:, : x.shape[1]], (y - step[:, x.shape[1] :]) * active
    # Without a pull from the objective, the multipliers are nothing but rounding.
    pulled = norm_inf(problem.conditions(x, torch.zeros_like(y))[0]) > 0
    return x, problem.project(y) * pulled


class _Merit(NamedTuple):
    """The function φ of one round."""

    problem: SmoothProblem
    y: Tensor
    penalty: Tensor

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """φ as (batch, 1), its gradient, and the multipliers that x implies."""

        def total(x: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
            f, c = self.problem.evaluate(x)
            y = self.problem.project(self.y + self.penalty * c)
            value = f + (y * y / self.penalty).sum(1) / 2
            return value.sum(), (value, y)

        gradient, (value, y) = torch.func.grad(total, has_aux=True)(x)
        return value[:, None], gradient, y

    def minimize(self, x: Tensor, budget: Tensor) -> tuple[Tensor, Tensor]:
        """Descend from x, for at most each sample's budget of steps; return x and the steps."""
        steps, running = torch.zeros_like(budget), budget > 0
        radius = x_scale(x) / 4  # short first steps keep x in the basin where it starts
        while running.any():
            value, gradient, y = self(x)
            direction, saddle = self._direction(x, y, radius)
            slope = (gradient * direction).sum(1, keepdim=True)
            worthwhile = running[:, None] & (saddle | (slope < -1e-14 * value.abs()))
            step = self._line_search(x, direction, value, slope, worthwhile) * direction
            step = step.where(worthwhile, 0)
            x, radius, steps = x + step, radius.clamp(min=3 * norm_inf(step)), steps + running
            running = (step.abs() > 1e-7 * x.abs() + 1e-30).any(1) & (steps < budget)
        return x, steps

    def _direction(self, x: Tensor, y: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
        """A Newton step with all curvature taken as positive, or the way down from a saddle."""
        at = self.problem.expand(x, y)
        weights = self.penalty * (self.problem.is_equality | (y > 0))
        matrix = at.hessian + at.jacobian.mT @ (weights[..., None] * at.jacobian)
        # The diagonal term gives a scale to the entries of x in which φ is linear.
        matrix, scale = equilibrate(matrix + torch.diag_embed(1e-6 * at.gradient.abs() / radius))
        curvatures, axes = torch.linalg.eigh(matrix)
        slopes = times(axes.mT, scale * at.gradient)
        step = -scale * times(axes, slopes / curvatures.abs().clamp(min=_FLAT))
        saddle = (curvatures[:, :1] < -100 * _FLAT) & (norm_inf(step) < 1e-3 * radius)
        down = -scale * axes[..., 0] * radius.copysign(slopes[:, :1])
        step = step + torch.where(saddle, down / norm_inf(scale * axes[..., 0]), 0)
        return step * (radius / norm_inf(step)).clamp(max=1), saddle

    def _line_search(
        self, x: Tensor, direction: Tensor, value: Tensor, slope: Tensor, searching: Tensor
    ) -> Tensor:
        """A step length in [0, 1] by bisection on the weak Wolfe conditions.

        Asking that the slope flatten takes the step past a constraint that blocks it, so that the
        next step sees that constraint.
        """
        low, high, trial = torch.zeros_like(value), torch.ones_like(value), torch.ones_like(value)
        for _ in range(_BISECTIONS):
            if not searching.any():
                break
            reached, gradient, _ = self(x + trial * direction)
            slope_there = (gradient * direction).sum(1, keepdim=True)
            fell = (reached < value + 1e-4 * trial * slope) & (reached + slope_there).isfinite()
            low, high = trial.where(searching & fell, low), high.where(fell, trial)
            searching = searching & ~(fell & ((trial == 1) | (slope_there >= 0.9 * slope)))
            trial = (low + high) / 2
        return low
