"""What a first-order method is: a step T, whose fixed points are the solutions."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from optlayers.solvers.operators import Operator
from optlayers.solvers.problem import Problem
from optlayers.standard_form import Point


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
    """

    sizes: Callable[[Problem, Tensor, Tensor], Sizes]
    step: Callable[..., Point]
    relaxation: float
