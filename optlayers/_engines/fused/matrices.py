"""What the fused steps take from P and A: the torch code's scaling, with its derivative."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from optlayers._conic.matvec import outer
from optlayers._conic.scaled import clean, estimate_norm, first_power, scale
from optlayers._conic.standard_form import ConeData, Pattern
from optlayers._engines.fused.function import (
    go_back_in_torch,
    in_row_order,
    needs_torch,
    new_gradients,
    sum_shared,
)
from optlayers._engines.fused.runners import LaneRunner, Runner, flat
from optlayers._engines.kernels.engine import cone_layout
from optlayers._engines.kernels.unrolled import scaling_call
from optlayers._engines.kernels.unrolled.group import Shared
from optlayers._engines.kernels.unrolled.scaling_call import Call, Patterns, Scaled
from optlayers._support.batches import beside, finite
from optlayers._support.torch_internals import is_tracked

Pair = Sequence[Tensor]  # P and A, or their gradients


class Matrices(NamedTuple):
    """The first three are those of `Tables`. `factors` has the scale of x, and then that of y."""

    P: Tensor
    A: Tensor
    bounds: Tensor
    factors: Tensor
    shared: Shared


class Scaler:
    """Scales the matrices of one pattern.

    In torch that is about a thousand operations, which would be most of a call. So the last
    constant matrices on each device are remembered, and on the CPU a kernel scales the others.
    """

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern
        self._known: dict[torch.device, tuple[Tensor, Tensor, Matrices]] = {}
        # The scaling only pools the cones' rows, so one variant of its code serves all patterns.
        self._cones = cone_layout(pattern.cones)._replace(curved=True)
        self._first = flat(first_power(pattern.n, torch.from_numpy(np.empty(0))))

    def __call__(self, runner: Runner, P: Tensor, A: Tensor) -> Matrices:
        if len(P) > 1 or len(A) > 1 or is_tracked(P) or is_tracked(A):
            if isinstance(runner, LaneRunner):
                *scaled, doubts = _InLanes.apply(self, runner, P.contiguous(), A.contiguous())
                if not doubts.any():
                    return _with_shared(runner, Scaled(*scaled))
            return _with_shared(runner, self.in_torch(P, A))
        # Compared by value: an input may be changed in place with no trace on its tensor.
        known = self._known.get(runner.device)
        if known is None or not (torch.equal(known[0], P) and torch.equal(known[1], A)):
            with torch.inference_mode(False):
                P, A = P.detach().clone(), A.detach().clone()
                known = P, A, _with_shared(runner, self.in_torch(P, A))
                self._known[runner.device] = known
        return known[2]

    def in_torch(self, P: Tensor, A: Tensor) -> Scaled:
        pattern, valid, batch = self._pattern, finite(P, A), max(len(P), len(A))
        data = clean(ConeData(P, P.new_zeros(1, pattern.n), A, P.new_zeros(1, pattern.m)), valid)
        problem = scale(pattern, data, smooth=True)
        row, column = problem.scaling
        P = data.P * outer(column, column, pattern.P_rows, pattern.P_columns)
        A = data.A * outer(row, column, pattern.A_rows, pattern.A_columns)
        norm = estimate_norm(problem).where(valid, math.nan)  # a flaw, to the kernels
        parts = P, A, beside(problem.curvature, norm), beside(column, row)
        return Scaled(*(part.expand(batch, -1) for part in parts))

    def new_results(self, P: Tensor, A: Tensor) -> Scaled:
        """Kernels check no index, so this is the last place where a wrong shape can be caught."""
        pattern, batch = self._pattern, max(len(P), len(A))
        sizes = len(pattern.P_rows), len(pattern.A_rows), pattern.n + 1, pattern.n + pattern.m
        for matrix, size in zip((P, A), sizes, strict=False):
            if matrix.shape not in ((batch, size), (1, size)) or matrix.dtype != torch.float64:
                raise ValueError(
                    f"Expected float64 cone data of shape ({batch}, {size}), "
                    f"not {matrix.dtype} {tuple(matrix.shape)}."
                )
        return Scaled(*(P.new_empty(batch, size) for size in sizes))

    def run(
        self, runner: Runner, matrices: Pair, scaled: Scaled, gradients: Pair | None = None
    ) -> Tensor:
        """Go back if there are gradients to write, and else forward. Returns the doubts."""
        batch, written = len(scaled.bounds), gradients or [runner.nothing] * 2
        doubts = runner.nothing.new_empty(batch, 1)
        given = Patterns._make(runner.sparsity[:4]), self._cones, self._first, *map(flat, matrices)
        tables = Scaled(*map(flat, scaled)), flat(doubts), *map(flat, written)
        call = Call._make([*given, *tables, batch, int(gradients is not None)])
        scaling_call.launch(call, runner.width if batch > 1 else 1, torch.get_num_threads())
        return doubts


def _with_shared(runner: Runner, scaled: Scaled) -> Matrices:
    return Matrices(*scaled, in_row_order(runner, scaled.P, scaled.A))


class _InLanes(torch.autograd.Function):
    """`Scaler.in_torch`, and a column that is one where rounding may have chosen other passes.

    At a jump or a kink of the scaling, rounding picks the side. Torch's pick defines the map.
    """

    @staticmethod
    def forward(ctx: Any, scaler: Scaler, runner: Runner, P: Tensor, A: Tensor) -> tuple:
        scaled = scaler.new_results(P, A)
        doubts = scaler.run(runner, (P, A), scaled)
        ctx.scaler, ctx.runner = scaler, runner
        ctx.save_for_backward(P, A)
        ctx.mark_non_differentiable(doubts)
        return *scaled, doubts

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        matrices, seeds, wanted = ctx.saved_tensors, cotangents[:-1], ctx.needs_input_grad[2:]
        if not needs_torch(seeds):
            gradients = new_gradients(ctx.runner, len(seeds[0]), matrices, wanted)
            of_scaled = Scaled(*(seed.contiguous() for seed in seeds))
            if not ctx.scaler.run(ctx.runner, matrices, of_scaled, gradients).any():
                return None, None, *sum_shared(gradients, matrices, wanted)
        return None, None, *go_back_in_torch(ctx.scaler.in_torch, matrices, seeds, wanted)
