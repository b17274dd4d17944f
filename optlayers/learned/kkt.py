"""How good a candidate is, told from the optimality conditions alone."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from optlayers._conic.optimality import OptimalityTest
from optlayers._conic.standard_form import Point
from optlayers._support.batches import norm_2
from optlayers.layer import ConvexLayer
from optlayers.learned.instance import Candidate, Instance, join


class Certificate(NamedTuple):
    """What can be proved of a candidate. Each field has the batch's shape.

    Attributes:
        value: The objective at the candidate. It bounds the optimum only where `feasible`.
        feasible: Whether the candidate meets the constraints, to the tolerance.
        bound: A bound on the optimum from the other side: below it for a minimization. It is
            infinite where it is not valid.
        bound_is_valid: Whether the multipliers could be made dual feasible, to the tolerance.
        optimal: Whether the candidate passes the test behind `Status.OPTIMAL`.
    """

    value: Tensor
    feasible: Tensor
    bound: Tensor
    bound_is_valid: Tensor
    optimal: Tensor


def kkt_loss(layer: ConvexLayer, candidate: Candidate, *inputs: Any) -> Tensor:
    """A loss for each sample that is zero just at a solution, and needs no solved examples.

    It is the length of the KKT residuals and the duality gap, in scaled units and relative to the
    size of the data. It is differentiable in the candidate and in the inputs.

    Args:
        layer: The problem.
        candidate: A `Solution`, or a tuple like the layer's output. Unknowns and multipliers
            that the tuple leaves out are filled in from the equalities and from stationarity.
        *inputs: The layer's inputs.
    """
    instance = Instance(layer, inputs)
    return loss(instance, instance.point(candidate))


def loss(instance: Instance, point: Point) -> Tensor:
    """‖(Px + q + A'y, y - Π(y + Ax - b), gap / (size + ‖(x, y)‖))‖ / size, at a scaled point."""
    problem, root, size = instance.problem, instance.root, instance.size
    complementarity = point.y - problem.project(problem.ascend(*point, instance.weight))
    # The gap is the point times its residuals. Undivided, it would drown them, and slow training.
    reach = size + norm_2(join(point.x * root, point.y / root))
    gap = torch.sub(*instance.objectives(point))[:, None] / reach
    residuals = join(problem.gradient(*point) / root, complementarity / root, gap)
    return instance.batch.output((norm_2(residuals) / size)[:, 0])


def certify(
    layer: ConvexLayer, candidate: Candidate, *inputs: Any, tolerance: float = 1e-7
) -> Certificate:
    """Bound the optimum by a candidate's multipliers, and say whether that bound is valid.

    The dual objective is a bound only where the Lagrangian is stationary. So the multipliers of
    the inequalities are projected onto their cone, and the rest is moved to make it so, if it can
    be. It always can for a strictly convex quadratic, and seldom for a linear program.

    Args:
        layer: The problem.
        candidate: As for `kkt_loss`.
        *inputs: The layer's inputs.
        tolerance: The largest relative residual that counts as zero.
    """
    if not 0 < tolerance < 1:
        raise ValueError(f"tolerance must lie between 0 and 1, not {tolerance!r}.")
    instance = Instance(layer, inputs)
    point = instance.point(candidate)
    stationary, test = instance.stationary(point), OptimalityTest.of(instance.problem)
    within = test.residuals_at(point) <= tolerance
    # Huge multipliers would hide a residual among their own terms, so the data's size counts too.
    residual = norm_2(instance.problem.gradient(*stationary)) / (instance.root * instance.size)
    valid = residual[:, 0].maximum(test.residuals_at(stationary)[:, 1]) <= tolerance
    bound = instance.objectives(stationary)[1].where(valid, -torch.inf)
    return Certificate(
        value=instance.value(instance.objectives(point)[0]),
        feasible=instance.batch.unflatten(within[:, 0]),
        bound=instance.value(bound),
        bound_is_valid=instance.batch.unflatten(valid),
        optimal=instance.batch.unflatten(within.all(1)),
    )
