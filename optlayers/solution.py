"""What a solve returns."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field, fields
from enum import IntEnum

import numpy as np
from torch import Tensor

from optlayers._conic import constants
from optlayers._conic.standard_form import Point

STATUSES_LISTED = 16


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


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The answers of a batch, with their residuals. All but `variables` have the batch's shape.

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
        shift: Under `on_failure="relax"`, what was added to each constraint's room, with the
            shape of its multiplier after the batch's; a cone has one for each argument. A relaxed
            sample keeps its status and residuals, and the shift of any other is zero.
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
    _method: Tensor | None = field(default=None, repr=False)  # places in `METHOD_NAMES`
    shift: tuple[Tensor, ...] | None = None

    @property
    def method(self) -> np.ndarray:
        """The name of the method that answered each sample, as an array of strings.

        Ours are "pdhg", "newton" (the finish), "interior_point", "active_set", "admm", "pdg",
        "learned" and "repair". An outside solver's are "clarabel", "cvxpylayers" and, where our
        Newton steps gave the last digits, "cvxpylayers+newton". Where none is on record, it is
        "unknown".
        """
        if self._method is None:
            return np.full(self.status.shape, constants.METHOD_NAMES[0])
        return np.asarray(np.take(constants.METHOD_NAMES, self._method.long().cpu().numpy()))

    def __repr__(self) -> str:
        shown = {f.name: repr(getattr(self, f.name)) for f in fields(self) if f.repr}
        if self.shift is None:
            del shown["shift"]
        with suppress(RuntimeError):  # a tensor without values, as on the meta device
            shown["status"] = _name_statuses(self.status)
        return f"Solution({', '.join(f'{name}={text}' for name, text in shown.items())})"


def _name_statuses(status: Tensor) -> str:
    """Each sample's status, or in a large batch the count of each."""
    codes = np.array(status.tolist(), int)
    if codes.size > STATUSES_LISTED:
        counts = sorted(Counter(codes.ravel().tolist()).items())
        return f"<{', '.join(f'{count} {Status(code).name}' for code, count in counts)}>"
    names = np.take([kind.name for kind in Status], codes)
    return str(names.tolist()).replace("'", "")


def make_solution(
    variables: tuple[Tensor, ...], value: Tensor, dual_bound: Tensor, info: Tensor, point: Point
) -> Solution:
    """A `Solution` from a solver's info, of shape (*batch, 6)."""
    status, iterations, method, primal, dual, gap = info.detach().unbind(-1)
    counts = status.long(), iterations.long()
    return Solution(variables, value, dual_bound, *counts, primal, dual, gap, point, method)
