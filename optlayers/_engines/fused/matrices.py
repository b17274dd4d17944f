"""What the fused steps take from P and A: the torch code's scaling, with its derivative."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from optlayers._conic.matvec import gather, outer
from optlayers._conic.operators import Dense
from optlayers._conic.scaled import Problem, clean, estimate_norm, scale
from optlayers._conic.standard_form import ConeData, Pattern
from optlayers._engines.fused.function import in_row_order
from optlayers._engines.fused.runners import Runner
from optlayers._engines.kernels.unrolled.group import Shared
from optlayers._engines.pytorch.checkpoint import DeferredGradientMatrix
from optlayers._support.batches import finite, inner
from optlayers._support.torch_internals import is_tracked


class Matrices(NamedTuple):
    """The first three are those of `Tables`. `factors` has the scale of x, and then that of y."""

    P: Tensor
    A: Tensor
    bounds: Tensor
    factors: Tensor
    shared: Shared


class Scaler:
    """Scales the matrices of one pattern, and remembers the last constant ones on each device.

    Their scaling is about a thousand operations, which would be most of a call.
    """

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern
        self._known: dict[torch.device, tuple[Tensor, Tensor, Matrices]] = {}

    def __call__(self, runner: Runner, P: Tensor, A: Tensor) -> Matrices:
        if len(P) > 1 or len(A) > 1 or is_tracked(P) or is_tracked(A):
            return self._scale(runner, P, A)
        # Compared by value: an input may be changed in place with no trace on its tensor.
        known = self._known.get(runner.device)
        if known is None or not (torch.equal(known[0], P) and torch.equal(known[1], A)):
            with torch.inference_mode(False):
                P, A = P.detach().clone(), A.detach().clone()
                self._known[runner.device] = known = P, A, self._scale(runner, P, A)
        return known[2]

    def _scale(self, runner: Runner, P: Tensor, A: Tensor) -> Matrices:
        pattern, valid = self._pattern, finite(P, A)
        data = clean(ConeData(P, P.new_zeros(1, pattern.n), A, P.new_zeros(1, pattern.m)), valid)
        problem = scale(pattern, data, smooth=True)
        row, column = problem.scaling
        P = data.P * outer(column, column, pattern.P_rows, pattern.P_columns)
        A = data.A * outer(row, column, pattern.A_rows, pattern.A_columns)
        norm = _norm(pattern, problem, A).where(valid, math.nan)  # a flaw, to the kernels
        bounds, factors = _side_by_side(problem.curvature, norm), _side_by_side(column, row)
        return Matrices(P, A, bounds, factors, in_row_order(runner, P, A))


def _norm(pattern: Pattern, problem: Problem, entries: Tensor) -> Tensor:
    """`estimate_norm`, with only a first derivative in A's entries: higher ones find ‖A‖ anew.

    Autograd would write a batch of outer products for each product of the power iteration.
    """
    if not (isinstance(problem.A, Dense) and len(entries) > 1 and entries.requires_grad):
        return estimate_norm(problem)
    fixed = problem.A.values.detach()
    logged = DeferredGradientMatrix(fixed, Dense(fixed.detach().requires_grad_()), [])
    norm = estimate_norm(problem._replace(A=logged))  # type: ignore[arg-type]
    products = [product for _, product, _ in logged.log]
    cotangents = torch.autograd.grad(norm.sum(), products)
    with torch.no_grad():
        slope = logged.gradient(dict(zip(products, cotangents, strict=True)))
    assert slope is not None
    places = pattern.A_rows.astype(np.int64) * pattern.n + pattern.A_columns
    change = inner(entries, gather(slope.flatten(1), places))
    return norm.detach() + (change - change.detach())


def _side_by_side(left: Tensor, right: Tensor) -> Tensor:
    rows = max(len(left), len(right))
    return torch.cat([left.expand(rows, -1), right.expand(rows, -1)], 1)
