"""The Newton finish: a proximal augmented Lagrangian, minimized by semismooth Newton steps.

    φ(x) = x'Px/2 + q'x + ‖Π(y + σ(Ax - b))‖²/(2σ) + ε‖x - center‖²/2.

Once φ is nearly minimized, y becomes that projection, the center moves to x, σ rises and ε falls.
Every sample does so at its own pace.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from optlayers._conic.optimality import OptimalityTest
from optlayers._conic.scaled import Problem, regularization
from optlayers._conic.standard_form import Point
from optlayers._engines.pytorch import normal_equations
from optlayers._engines.pytorch.best_iterate import BestIterate
from optlayers._support.batches import finite, inner, norm_inf, select

MOST_ITERATIONS = 400
FIRST_PENALTY = 100.0  # σ/ω and ω/ε at the start
PENALTY_GROWTH = 5.0
INNER_ACCURACY = 0.2  # φ counts as minimized when its gradient is this fraction of the outer step
SEARCH_STEPS = 12
SEARCH_ACCURACY = 0.01  # the fraction of its first slope that the line search leaves


class State(NamedTuple):
    """σ = ω · penalty and ε = ω / penalty, with the weight ω ≈ ‖y‖/‖x‖."""

    x: Tensor
    center: Point
    weight: Tensor
    penalty: Tensor

    @property
    def sigma(self) -> Tensor:
        return self.weight * self.penalty

    @property
    def ridge(self) -> Tensor:
        return self.weight / self.penalty


def cost_in_steps(problem: Problem) -> float:
    """About how many first-order steps cost as much as one Newton iteration."""
    n, m = problem.q.shape[1], problem.minus_b.shape[1]
    if not normal_equations.fits(n, m):
        return math.inf
    # In multiply-adds. Vector operations are bound by memory and by their launches, and there are
    # 25 steps' worth of them in an iteration.
    step = 2 * problem.A.values[0].numel() + 200 * (n + m)
    return 25 + 2 * n * n * (m + n / 3) / max(step, 1)


def finish(
    test: OptimalityTest, start: Point, best: BestIterate, samples: Tensor, budget: int
) -> int:
    """Update the best iterates by Newton steps from a start, and return how many were taken."""
    X, Y = test.sizes(start)
    penalty = min(FIRST_PENALTY, 1 / regularization(X))
    state = State(start.x, start, Y / X, torch.full_like(X, penalty))
    budget = min(budget, MOST_ITERATIONS)
    for iteration in range(budget):
        kept = (best.is_undecided(samples) & finite(state.x)[:, 0]).nonzero()[:, 0]
        if len(kept) == 0 or best.out_of_time:
            return iteration
        if len(kept) < len(samples):
            samples, (test, state) = samples[kept], select((test, state), kept)
        state = state._replace(x=_descend(test.problem, state))
        best.count(samples, 1)
        best.update(samples, test, Point(state.x, state.center.y), state.sigma)
        state, drift = _move_center(test, state)
        best.check_certificates(samples, test, drift)
    return budget


def _evaluate(problem: Problem, state: State) -> tuple[Tensor, Tensor, Tensor]:
    """v = y + σ(Ax - b), its projection, and the gradient of φ."""
    v = problem.ascend(state.x, state.center.y, state.sigma)
    y = problem.project(v)
    return v, y, problem.gradient(state.x, y) + state.ridge * (state.x - state.center.x)


def _descend(problem: Problem, state: State) -> Tensor:
    v, y, gradient = _evaluate(problem, state)
    factor = normal_equations.Factor.of(problem, problem.cone.jacobian(v), state.sigma, state.ridge)
    direction = -factor.solve(gradient)
    return state.x + _search(problem, state, v, y, gradient, direction) * direction


def _search(
    problem: Problem, state: State, v: Tensor, y: Tensor, gradient: Tensor, direction: Tensor
) -> Tensor:
    """The step in (0, 1] that minimizes φ, by safeguarded Newton steps on its slope.

    Near the solution rounding hides the fall of φ, but not the slope.
    """
    image, first_slope = problem.A.times(direction), inner(gradient, direction)
    bend = inner(direction, problem.P.times(direction, plus=state.ridge * direction))
    low, high, step = torch.zeros_like(bend), torch.ones_like(bend), torch.ones_like(bend)
    for _ in range(SEARCH_STEPS):
        trial = v + step * state.sigma * image
        slope = first_slope + step * bend + inner(problem.project(trial) - y, image)
        going = (slope.abs() > SEARCH_ACCURACY * first_slope.abs()) & ((slope > 0) | (step < 1))
        if not going.any():
            break
        low, high = step.where(slope < 0, low), step.where(slope > 0, high)
        curvature = bend + state.sigma * inner(problem.cone.jacobian(trial)(image), image)
        guess = step - slope / curvature
        guess = guess.where((guess > low) & (guess < high), (low + high) / 2)
        step = guess.where(going, step)
    return step


def _move_center(test: OptimalityTest, state: State) -> tuple[State, Point]:
    """Start a new subproblem where this one is solved. Also gives the drift from the center."""
    _, y, gradient = _evaluate(test.problem, state)
    drift = Point(state.x - state.center.x, y - state.center.y)
    X, Y = test.sizes(Point(state.x, y))
    outer = torch.maximum(state.weight * norm_inf(drift.x), norm_inf(drift.y)) / state.penalty
    rounding = 10 * torch.finfo(y.dtype).eps * (Y + state.sigma * X)
    solved = norm_inf(gradient) <= INNER_ACCURACY * outer + rounding
    penalty = (state.penalty * PENALTY_GROWTH).clamp(max=1 / regularization(y))
    center = Point(state.x.where(solved, state.center.x), y.where(solved, state.center.y))
    return State(state.x, center, state.weight, penalty.where(solved, state.penalty)), drift
