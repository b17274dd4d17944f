"""The derivatives of a solution and of its value, from the optimality conditions."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from optlayers._autograd.kkt_solve import BackwardContext, fold, primals, remember, solve_kkt
from optlayers._conic.matvec import (
    A_times,
    A_transposed_times,
    data_gradients,
    objectives,
    symmetric_P_times,
)
from optlayers._conic.standard_form import ConeData, Point
from optlayers._support import handles, torch_internals
from optlayers._support.torch_internals import is_legacy_batched


class PlainSolution(torch.autograd.Function):
    """`attach` for eager code in which no sample failed: this older form of Function is cheaper."""

    @staticmethod
    def forward(
        ctx: Any, call: tuple[BackwardContext, Point], *data: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.context, (x, y) = call
        ctx.save_for_backward(*data, x, y)
        return x, y

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        return None, *_backward(ctx, *cotangents, skip_zeros=False)


def attach(
    handle: int, batch_shape: Sequence[int], *data_and_point: Tensor
) -> tuple[Tensor, Tensor]:
    """Make x and y, given after P, q, A and b, functions of that data under every transform."""
    return _Solution.apply(BackwardContext(handles.look_up(handle), batch_shape), *data_and_point)


def envelope(handle: int, *data_and_point: Tensor) -> Tensor:
    """Zeros with the derivative of the optimal value, which is that of the Lagrangian in the data.

    It needs no linear system, so it is exact where x is not unique. Higher derivatives flow
    through x and y.
    """
    return _Envelope.apply(BackwardContext(handles.look_up(handle), ()), *data_and_point)


class _Solution(torch.autograd.Function):
    @staticmethod
    def forward(context: BackwardContext, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        return tensors[4].clone(), tensors[5].clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
        remember(ctx, *inputs[:5], *output)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        return None, *_backward(ctx, *cotangents, skip_zeros=True), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> tuple[Tensor, Tensor]:
        pattern, (dP, dq, dA, db) = ctx.context.pattern, tangents[1:5]
        with primals(ctx) as (*data, x, y):
            gx = -(symmetric_P_times(pattern, dP, x) + dq + A_transposed_times(pattern, dA, y))
            gy = db - A_times(pattern, dA, x)
            return solve_kkt(ctx.context, ConeData(*data), Point(x, y), gx, gy)

    @staticmethod
    def vmap(info: Any, in_dims: tuple, *arguments: Any) -> tuple:
        return fold(_Solution, info.batch_size, in_dims, arguments)


class _Envelope(torch.autograd.Function):
    @staticmethod
    def forward(context: BackwardContext, *tensors: Tensor) -> Tensor:
        return tensors[4].new_zeros(tensors[4].shape[0])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        remember(ctx, *inputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        *data, x, y = ctx.saved_tensors
        # These give ∂P = xx'/2 and ∂A = yx', and half of ∂q = x and ∂b = -y.
        u, w = (cotangents[0][:, None] / -2 * part for part in (x, y))
        dP, dq, dA, db = _pull_back(ctx, ConeData(*data), Point(x, y), u, w)
        dq, db = (None if part is None else 2 * part for part in (dq, db))
        return None, dP, dq, dA, db, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        pattern, change = ctx.context.pattern, ConeData(*tangents[1:5])
        with primals(ctx) as (*_, x, y):
            violation = A_times(pattern, change.A, x) - change.b
            return objectives(pattern, change, Point(x, y))[0] + (y * violation).sum(1)

    @staticmethod
    def vmap(info: Any, in_dims: tuple, *arguments: Any) -> tuple:
        return fold(_Envelope, info.batch_size, in_dims, arguments)


def _backward(ctx: Any, gx: Tensor, gy: Tensor, *, skip_zeros: bool) -> tuple[Tensor | None, ...]:
    P, q, A, b, x, y = ctx.saved_tensors
    context, data, point = ctx.context, ConeData(P, q, A, b), Point(x, y)
    if not is_final(gx, gy) or gx.shape[0] == 0:
        return _pull_back(ctx, data, point, *solve_kkt(context, data, point, gx, gy))
    solve = context.backend.solve_kkt_nonzero if skip_zeros else context.backend.solve_kkt
    return _pull_back(ctx, data, point, *solve(data, point, gx, gy, context.batch_shape))


def is_final(*cotangents: Tensor) -> bool:
    """Whether this backward pass is plain arithmetic, which nothing will differentiate or map."""
    return (
        not torch.is_grad_enabled()
        and torch_internals.is_plain()
        and not cotangents[0].is_meta
        and not any(map(is_legacy_batched, cotangents))
    )


def _pull_back(
    ctx: Any, data: ConeData, point: Point, u: Tensor, w: Tensor
) -> tuple[Tensor | None, ...]:
    return data_gradients(ctx.context.pattern, data, point, u, w, ctx.needs_input_grad[1:5])
