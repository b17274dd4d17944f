"""Gradients by autograd through the iterations.

A fixed number of steps is differentiated as it ran. A solve to a tolerance is not: the derivative
of an iterate converges later than the iterate, and after a warm start it has not even begun to.
So the steps go on from the solution, now with a graph, until the derivative has converged too.
What came before has by then no weight in the gradient, and needs no graph.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from optlayers._conic.cones.cone import Jacobian
from optlayers._conic.operators import Operator
from optlayers._conic.optimality import OptimalityTest
from optlayers._conic.scaled import Problem
from optlayers._conic.standard_form import Point
from optlayers._engines.pytorch import halpern
from optlayers._engines.pytorch.best_iterate import BestIterate
from optlayers._engines.pytorch.checkpoint import Loop, checkpointed
from optlayers._engines.pytorch.driver import RunOptions
from optlayers._engines.pytorch.halpern import Block, Control, Iterate
from optlayers._support.batches import choose, detach, divide, noise, norm_inf

# ω stays within this factor of ‖y‖/‖x‖, so that rounding cannot change which constraints bind.
WEIGHT_RANGE = 1e4
# A perturbation that moves by less than this fraction of the tolerance is another solution.
STILL = 1e-3


def derivative_tolerance(tolerance: float) -> float:
    """The fraction of a perturbation that the steps may leave: 1e-6 for a tolerance of 1e-8."""
    return tolerance**0.75


def take_steps(options: RunOptions, problem: Problem, start: Point, steps: int) -> Point:
    """The iterate after so many steps. Its derivative includes that of the step sizes."""
    blocks = list(halpern.blocks(problem, 0, steps))

    def block(index: int, problem: Problem, state: tuple[Iterate, Control]) -> tuple:
        return halpern.run_block(options.method, problem, *state, blocks[index])

    state = Iterate.at(start), Control.initial(problem, len(start.x))
    return checkpointed(Loop(block, len(blocks)), problem, state)[0].image


class StepPlan(NamedTuple):
    """Blocks, the controls before each and after the last, and the samples left unconverged."""

    blocks: list[Block]
    controls: list[Control]
    unconverged: Tensor


def differentiate_at_solution(
    options: RunOptions,
    problem: Problem,
    solution: Point,
    best: BestIterate,
    review: Callable[..., bool],
) -> tuple[Point, Tensor]:
    """Iterate from a solution until its derivative has converged.

    Gives the last iterate, and the samples for which a limit came first. Each backward pass calls
    `review(missed, final)` with the fraction of every sample's cotangent that the steps have not
    accounted for, and takes them a second time if that returns false.
    """
    with torch.no_grad():
        frozen = detach(problem)
        X, Y = OptimalityTest.of(frozen).sizes(solution)
        solution, q_error, b_error = _rest_point(frozen, solution, Y / X)
        blocks, controls, unconverged = _plan_steps(options, frozen, solution, Point(X, Y), best)
    problem = problem._replace(
        q=problem.q - q_error, minus_b=problem.minus_b - b_error, curvature=frozen.curvature
    )

    def block(index: int, problem: Problem, iterate: Iterate) -> Iterate:
        iterate = halpern.advance(options.method, problem, iterate, controls[index], blocks[index])
        return iterate.restart(controls[index + 1].age == 0)

    def tangent(index: int, problem: Problem, iterate: Iterate) -> Iterate:
        A, (x, y) = problem.A, solution
        matrix: Any = _RestingMatrix(frozen.A, A.times(x), A.T.times(y))
        resting = problem._replace(A=matrix)
        if problem.cone.groups:  # a clamp is cheaper as it is
            D = _linearize(options, frozen, solution, controls[index])
            resting = resting._replace(project=lambda v: _AtRest.apply(v, y, D))
        return block(index, resting, iterate)

    def size(cotangents: Iterate) -> Tensor:
        x, y = (sum(c for c in side if c is not None) for side in zip(*cotangents, strict=True))
        return torch.maximum(norm_inf(X * x), norm_inf(Y * y))

    def has_converged(last: Iterate, first: Iterate, final: bool) -> bool:
        # The true gradient is the unrolled one plus what the start would add, had it a graph.
        return review(divide(size(first), size(last))[:, 0], final)

    loop = Loop(block, len(blocks), tangent, has_converged)
    return checkpointed(loop, problem, Iterate.at(solution)).image, unconverged


class _AtRest(torch.autograd.Function):
    """A map whose value is known, since its argument never moves. Only its derivative costs."""

    @staticmethod
    def forward(ctx: Any, argument: Tensor, value: Tensor, adjoint: Callable) -> Tensor:
        ctx.adjoint = adjoint
        return value.view_as(value)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, Tensor, None]:
        return ctx.adjoint(cotangent), cotangent, None


class _RestingMatrix(NamedTuple):
    """A, for steps that only ever multiply it by the solution."""

    matrix: Operator
    product: Tensor
    transposed_product: Tensor

    @property
    def T(self) -> "_RestingMatrix":
        return _RestingMatrix(self.matrix.T, self.transposed_product, self.product)

    def times(self, x: Tensor, plus: Tensor) -> Tensor:
        return _AtRest.apply(x, self.product, self.matrix.T.times) + plus

    def dense(self) -> Tensor:
        return self.matrix.dense()


def _rest_point(problem: Problem, point: Point, sigma: Tensor) -> tuple[Point, Tensor, Tensor]:
    """A point next to a solution, and the tiny changes of q and -b that make it an exact one."""
    y = problem.project(problem.ascend(*point, sigma))
    return Point(point.x, y), problem.gradient(point.x, y), (y - point.y) / sigma


def _linearize(
    options: RunOptions, problem: Problem, solution: Point, control: Control
) -> Jacobian:
    """The Jacobian of the projection in a step from the solution."""
    sigma = options.method.sizes(problem, control.weight, control.norm).dual
    return problem.cone.jacobian(problem.ascend(*solution, sigma))


def _plan_steps(
    options: RunOptions, problem: Problem, solution: Point, sizes: Point, best: BestIterate
) -> StepPlan:
    """Find steps and restarts that damp any perturbation of the solution, by trying one.

    A perturbation follows the same iteration as a derivative: Π becomes D, and q and b vanish.
    """
    (X, Y), n, m = sizes, solution.x.shape[1], solution.y.shape[1]
    x, y = noise(n + m, X).split([n, m], 1)
    iterate, balance = Iterate.at(Point(X * x, Y * y)), Y / X
    linear = problem._replace(q=torch.zeros_like(x), minus_b=torch.zeros_like(y))
    balanced = problem.cone.jacobian(problem.ascend(*solution, balance))
    controls = [Control.initial(problem, len(X))._replace(weight=balance)]
    still = max(STILL * best.tolerance, 10 * torch.finfo(X.dtype).eps)
    going = torch.ones_like(X, dtype=torch.bool)
    blocks = []
    for block in halpern.blocks(problem, 0, options.max_iterations):
        blocks.append(block)
        control = controls[-1]
        linear = linear._replace(project=_linearize(options, problem, solution, control))
        iterate, new = halpern.run_block(options.method, linear, iterate, control, block)
        weight = new.weight.clamp(balance / WEIGHT_RANGE, balance * WEIGHT_RANGE)
        steps = choose(going, (weight, new.norm), (control.weight, control.norm))
        controls.append(new._replace(weight=steps[0], norm=steps[1]))
        x, y = iterate.image
        size = torch.maximum(norm_inf(x) / X, norm_inf(y) / Y)
        drift = y - balanced(linear.ascend(x, y, balance))
        motion = torch.maximum(norm_inf(linear.gradient(x, y)), norm_inf(drift)) / Y
        going = going & ~((size <= derivative_tolerance(best.tolerance)) | (motion <= still))
        if not going.any() or best.out_of_time:
            break
    return StepPlan(blocks, controls, going[:, 0])
