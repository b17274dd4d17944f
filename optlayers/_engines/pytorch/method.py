"""What a first-order method is: a step T, whose fixed points are the solutions."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from optlayers._conic.operators import Operator
from optlayers._conic.scaled import Problem
from optlayers._conic.standard_form import Point
from optlayers._support.torch_internals import is_transformed


class Sizes(NamedTuple):
    """Step sizes: a matrix for x, and σ for y.

    σ is a column, or has an entry for each row, which must be equal within a curved cone.
    """

    primal: Operator
    dual: Tensor


class Method(NamedTuple):
    """A method, as plain functions of a scaled problem.

    Attributes:
        sizes: The classical step sizes, from the weight ω ≈ ‖y‖/‖x‖ and an estimate of ‖A‖.
        step: Takes the point z to z + r(T(z) - z), for a relaxation r that is one by default.
        relaxation: The largest r for which the step is nonexpansive.
        newton_finish: Whether Newton steps may take over near the solution.
        name: What `Solution.method` calls it: one of `METHOD_NAMES`.
    """

    sizes: Callable[[Problem, Tensor, Tensor], Sizes]
    step: Callable[..., Point]
    relaxation: float
    newton_finish: bool = False
    name: str = "unknown"


@cache
def compiled(method: Method) -> Method:
    """The method with its step fused by `torch.compile`, wherever no derivative is recorded.

    A whole block is one graph too, but twenty times as large, and it fuses little more.
    """

    @torch.compile(dynamic=True)
    def fused(problem: Problem, point: Point, sizes: Sizes, relaxation: Tensor) -> Point:
        x, y = method.step(problem, point, sizes)
        return Point(point.x.lerp(x, relaxation), point.y.lerp(y, relaxation))

    def step(problem: Problem, point: Point, sizes: Sizes, relaxation: float = 1.0) -> Point:
        if torch.is_grad_enabled() or is_transformed(point.x):
            return method.step(problem, point, sizes, relaxation)
        # As a number, each relaxation would be compiled anew.
        return fused(problem, point, sizes, point.x.new_full((), relaxation))

    return method._replace(step=step)
