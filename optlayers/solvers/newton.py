"""The Newton finish: a proximal augmented Lagrangian, minimized by semismooth Newton steps.

    φ(x) = x'Px/2 + q'x + ‖Π(y + σ(Ax - b))‖²/(2σ) + ε‖x - center‖²/2.

Once φ is nearly minimized, y becomes that projection, the center moves to x, σ rises and ε falls.
Every sample does so at its own pace.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from optlayers.solvers import normal
from optlayers.solvers.batches import finite, inner, largest, select
from optlayers.solvers.ledger import Ledger
from optlayers.solvers.optimality import Yardstick
from optlayers.solvers.problem import Problem, regularization
from optlayers.standard_form import Point

MOST_ITERATIONS = 400
FIRST_STIFFNESS = 100.0  # σ/ω and ω/ε at the start
STIFFNESS_GROWTH = 5.0
INNER_ACCURACY = 0.2  # φ counts as minimized when its gradient is this share of the outer step
SEARCH_STEPS = 12
SEARCH_ACCURACY = 0.01  # the share of its first slope that the line search leaves


class State(NamedTuple):
    """σ = ω · stiffness and ε = ω / stiffness, with the weight ω ≈ ‖y‖/‖x‖."""

    x: Tensor
    center: Point
    weight: Tensor
    stiffness: Tensor

    @property
    def sigma(self) -> Tensor:
        return self.weight * self.stiffness

    @property
    def ridge(self) -> Tensor:
        return self.weight / self.stiffness


def cost_in_steps(problem: Problem) -> float:
    """About how many first-order steps cost as much as one Newton iteration."""
    n, m = problem.q.shape[1], problem.minus_b.shape[1]
    if not normal.fits(n, m):
        return math.inf
    # In multiply-adds. Vector operations are bound by memory and by their launches, and there are
    # 25 steps' worth of them in an iteration.
    step = 2 * problem.A.values[0].numel() + 200 * (n + m)
    return 25 + 2 * n * n * (m + n / 3) / max(step, 1)


def finish(yardstick: Yardstick, start: Point, ledger: Ledger, samples: Tensor, budget: int) -> int:
    """Offer the ledger Newton iterates from a start. Returns how many iterations were taken."""
    X, Y = yardstick.sizes(start)
    stiffness = min(FIRST_STIFFNESS, 1 / regularization(X))
    state = State(start.x, start, Y / X, torch.full_like(X, stiffness))
    budget = min(budget, MOST_ITERATIONS)
    for iteration in range(budget):
        kept = (ledger.is_open(samples) & finite(state.x)[:, 0]).nonzero()[:, 0]
        if len(kept) == 0 or ledger.out_of_time:
            return iteration
        if len(kept) < len(samples):
            samples, (yardstick, state) = samples[kept], select((yardstick, state), kept)
        state = state._replace(x=_descend(yardstick.problem, state))
        ledger.count(samples, 1)
        ledger.offer(samples, yardstick, Point(state.x, state.center.y), state.sigma)
        state, drift = _move_center(yardstick, state)
        ledger.offer_rays(samples, yardstick, drift)
    return budget


def _evaluate(problem: Problem, state: State) -> tuple[Tensor, Tensor, Tensor]:
    """v = y + σ(Ax - b), its projection, and the gradient of φ."""
    v = problem.ascend(state.x, state.center.y, state.sigma)
    y = problem.project(v)
    return v, y, problem.gradient(state.x, y) + state.ridge * (state.x - state.center.x)


def _descend(problem: Problem, state: State) -> Tensor:
    v, y, gradient = _evaluate(problem, state)
    factor = normal.Factor.of(problem, problem.cone.jacobian(v), state.sigma, state.ridge)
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


def _move_center(yardstick: Yardstick, state: State) -> tuple[State, Point]:
    """Start a new subproblem where this one is solved. Also gives the drift from the center."""
    _, y, gradient = _evaluate(yardstick.problem, state)
    drift = Point(state.x - state.center.x, y - state.center.y)
    X, Y = yardstick.sizes(Point(state.x, y))
    outer = torch.maximum(state.weight * largest(drift.x), largest(drift.y)) / state.stiffness
    rounding = 10 * torch.finfo(y.dtype).eps * (Y + state.sigma * X)
    solved = largest(gradient) <= INNER_ACCURACY * outer + rounding
    stiffness = (state.stiffness * STIFFNESS_GROWTH).clamp(max=1 / regularization(y))
    center = Point(state.x.where(solved, state.center.x), y.where(solved, state.center.y))
    return State(state.x, center, state.weight, stiffness.where(solved, state.stiffness)), drift
