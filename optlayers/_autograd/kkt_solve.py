"""The KKT solve S: (gx, gy) -> (u, w) as an operation that can be differentiated and transformed.

With v = y + Ax - b and D the Jacobian of Π at v, S solves

    Pu + A'w = gx,    w = Dz,  where z = Au + w - gy.

S is symmetric. Its own derivative is S again, and the derivative of Dz in v.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from optlayers._conic.cones import projection_jacobian
from optlayers._conic.cones.cone import check_order
from optlayers._conic.matvec import A_times, A_transposed_times, data_gradients, symmetric_P_times
from optlayers._conic.standard_form import ConeData, Pattern, Point
from optlayers._engines.backend import Backend
from optlayers._support import handles
from optlayers._support.torch_internals import forward_mode_enabled, tree_map


class BackwardContext:
    """The call that a derivative belongs to. Not a tuple, which the transforms would take apart."""

    def __init__(self, backend: Backend, batch_shape: Sequence[int], order: int = 1) -> None:
        self.backend, self.batch_shape, self.order = backend, batch_shape, order
        self.pattern = backend.pattern

    def deeper(self) -> "BackwardContext":
        """The context of the next derivative."""
        if self.backend.refusal:
            raise NotImplementedError(self.backend.refusal)
        if self.pattern.cones.curved_sizes:
            check_order(self.order + 1)
        return BackwardContext(self.backend, self.batch_shape, self.order + 1)


def solve_kkt(
    context: BackwardContext, data: ConeData, point: Point, gx: Tensor, gy: Tensor
) -> tuple[Tensor, Tensor]:
    v = point.y + A_times(context.pattern, data.A, point.x) - data.b
    return _Solve.apply(context, *data, *point, v, gx, gy)


def remember(ctx: Any, context: BackwardContext, *tensors: Tensor) -> None:
    ctx.context = context
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


def fold(
    function: type[torch.autograd.Function],
    count: int,
    in_dims: tuple,
    arguments: tuple,
    only_cotangents: bool = False,
) -> tuple:
    """The `vmap` rule of a function of a context, P, q, A, b, ...: the axis joins the batch."""
    context, *tensors = arguments
    flat, batch = join_axes(count, in_dims[1:], tensors)
    shape = [-count if only_cotangents else count, *context.batch_shape]
    outputs = function.apply(BackwardContext(context.backend, shape, context.order), *flat)
    return tree_map(lambda output: output.unflatten(0, (count, batch)), outputs), 0


def join_axes(
    count: int, in_dims: Sequence[int | None], tensors: Sequence[Tensor]
) -> tuple[list[Tensor], int]:
    """P, q, A, b, ... with their mapped axis as part of the batch, and the batch's old size."""
    pairs = zip(tensors, in_dims, strict=True)
    stacks = [tensor[None] if axis is None else tensor.movedim(axis, 0) for tensor, axis in pairs]
    batch = stacks[-1].shape[1]
    flat = [
        stack[0]
        if i < 4 and stack.shape[:2] == (1, 1)
        else stack.expand(count, batch, -1).flatten(0, 1)
        for i, stack in enumerate(stacks)
    ]
    return flat, batch


@contextmanager
def primals(ctx: Any) -> Iterator[list[Tensor]]:
    """The saved tensors, for a `jvp` rule that an outer `jvp` can differentiate."""
    with forward_mode_enabled():
        yield [forward_ad.unpack_dual(tensor).primal for tensor in ctx.saved_tensors]


class _Solve(torch.autograd.Function):
    """S(P, A, v). The engine finds v from q, b, x and y, so they get no derivative of their own."""

    @staticmethod
    def forward(context: BackwardContext, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        P, q, A, b, x, y, _, gx, gy = tensors
        return _operator(P, q, A, b, x, y, gx, gy, context.backend.handle, context.batch_shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
        context, *system, _, gy = inputs
        remember(ctx, context, *system, gy, *output)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        *system, v, gy, u, w = ctx.saved_tensors
        pattern, data = ctx.context.pattern, ConeData(*system[:4])
        _, wants_P, _, wants_A, *_, wants_v, _, _ = ctx.needs_input_grad
        a, e = _Solve.apply(ctx.context.deeper(), *system, v, *cotangents)
        wanted = (wants_P, False, wants_A, False)
        dP, _, dA, _ = data_gradients(pattern, data, Point(u, w), a, e, wanted)
        dv = None
        if wants_v:
            z = A_times(pattern, data.A, u) + w - gy
            dv = _curvature(pattern, v, z, cotangents[1] - A_times(pattern, data.A, a) - e)
        return None, dP, None, dA, None, None, None, dv, a, e

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> tuple[Tensor, Tensor]:
        _, dP, _, dA, _, _, _, dv, dgx, dgy = tangents
        with primals(ctx) as (*system, v, gy, u, w):
            pattern, A = ctx.context.pattern, system[2]
            bend = _curvature(pattern, v, A_times(pattern, A, u) + w - gy, dv)
            first = dgx - symmetric_P_times(pattern, dP, u) - A_transposed_times(pattern, dA, w)
            first = first - A_transposed_times(pattern, A, bend)
            second = dgy - A_times(pattern, dA, u) - bend
            du, dw = _Solve.apply(ctx.context.deeper(), *system, v, first, second)
            return du, dw + bend

    @staticmethod
    def vmap(info: Any, in_dims: tuple, *arguments: Any) -> tuple:
        only_cotangents = all(axis is None for axis in in_dims[1:-2])
        return fold(_Solve, info.batch_size, in_dims, arguments, only_cotangents)


def _curvature(pattern: Pattern, v: Tensor, z: Tensor, direction: Tensor) -> Tensor:
    """The derivative of D(v)z along a direction. Π is a gradient, so both modes give this."""
    if not pattern.cones.curved_sizes:
        return torch.zeros_like(direction)
    pull = torch.func.vjp(lambda at: projection_jacobian(pattern.cones, at)(z), v)[1]
    return pull(direction)[0]


@torch.library.custom_op("optlayers::solve_kkt", mutates_args=(), tags=[torch.Tag.cudagraph_unsafe])
def _operator(
    P: Tensor,
    q: Tensor,
    A: Tensor,
    b: Tensor,
    x: Tensor,
    y: Tensor,
    gx: Tensor,
    gy: Tensor,
    handle: int,
    batch_shape: Sequence[int],
) -> tuple[Tensor, Tensor]:
    data, point = ConeData(*map(Tensor.detach, (P, q, A, b))), Point(x.detach(), y.detach())
    backend: Backend = handles.look_up(handle)
    return backend.solve_kkt_nonzero(data, point, gx.detach(), gy.detach(), batch_shape)


@_operator.register_fake
def _shapes(*arguments: Any) -> tuple[Tensor, Tensor]:
    *_, gx, gy, _, _ = arguments
    return gx.new_empty(gx.shape), gy.new_empty(gy.shape)
