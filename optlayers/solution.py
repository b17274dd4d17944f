"""What a solve returns, and the words for its failures."""

from dataclasses import dataclass, field
from enum import IntEnum

import torch
from torch import Tensor

from optlayers import constants
from optlayers.constants import ITERATIONS, PRIMAL_RESIDUAL, STATUS
from optlayers.errors import name_samples
from optlayers.standard_form import Point


class Status(IntEnum):
    """What is known of a sample. A tensor of statuses compares with these by `==`.

    Attributes:
        OPTIMAL: The relative residuals and the gap are within the tolerance.
        INFEASIBLE: A verified certificate shows that no point meets the constraints.
        UNBOUNDED: There is a feasible point, and a verified ray that improves the objective.
        INVALID: An input, or a number computed from the inputs, is NaN or infinite.
        UNCONVERGED: The solver stopped before it could show any of these.
    """

    OPTIMAL = constants.OPTIMAL
    INFEASIBLE = constants.INFEASIBLE
    UNBOUNDED = constants.UNBOUNDED
    INVALID = constants.INVALID
    UNCONVERGED = constants.UNCONVERGED


@dataclass(frozen=True, eq=False)
class Solution:
    """The answers of a batch, with their evidence. All but `variables` have the batch's shape.

    The variables, value and bound of a failed sample are NaN, or zero under `on_failure="mask"`.

    Attributes:
        variables: What calling the layer returns.
        value: The objective, differentiable.
        dual_bound: The dual objective, differentiable: below the value of a minimization and
            above that of a maximization, as far as the dual residual is zero.
        status: Each sample's `Status`, as integers.
        iterations: The steps that each sample took.
        primal_residual: How far the constraints are from holding, relative to their terms.
        dual_residual: How far the Lagrangian is from stationary, relative to its terms.
        gap: The difference of the two objectives, relative to their terms.
    """

    variables: tuple[Tensor, ...]
    value: Tensor
    dual_bound: Tensor
    status: Tensor
    iterations: Tensor
    primal_residual: Tensor
    dual_residual: Tensor
    gap: Tensor
    _point: Point | None = field(default=None, repr=False)  # for a warm start


REASONS = {
    Status.INFEASIBLE: "no point meets the constraints",
    Status.UNBOUNDED: "the objective improves without limit",
    Status.INVALID: "an input, or a function of the inputs, is NaN or infinite",
}


def describe_failures(evidence: Tensor, failed: Tensor, batch_shape: tuple[int, ...]) -> str:
    """A line for each kind of failure, from evidence (batch, 5) and a mask (batch,)."""
    lines = [f"{int(failed.sum())} of {len(failed)} samples could not be solved."]
    iterations, residuals = evidence[:, ITERATIONS], evidence[:, PRIMAL_RESIDUAL:]
    for status in Status:
        chosen = failed & (evidence[:, STATUS] == status)
        if chosen.any():
            reason = REASONS.get(status) or (
                f"the relative residual is {torch.max(residuals[chosen]):.1e} after "
                f"{torch.max(iterations[chosen]):.0f} iterations; allow more iterations or time, "
                'or loosen the tolerance; backend="auto" solves the most problems'
            )
            lines.append(f"  {status.name}, {name_samples(chosen, batch_shape)}: {reason}.")
    return "\n".join(lines)
