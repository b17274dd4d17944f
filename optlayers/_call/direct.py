"""The direct route: one autograd node from the inputs to the outputs, with compiled maps.

It serves an eager call on the CPU whose inputs are in order and whose samples are all optimal.
Anything else raises `Unusual`, and `Pipeline` takes the general route, which alone knows what to
say about it. Both routes leave the solve and the gradient's system to the backend.
"""

from collections.abc import Sequence
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from optlayers._autograd import implicit
from optlayers._autograd.kkt_solve import BackwardContext, solve_kkt
from optlayers._call.blocks import Blocks
from optlayers._call.frames import Backward, Forward
from optlayers._call.inputs import Batch
from optlayers._call.routes import Route, signature
from optlayers._call.warm_start import WarmStart
from optlayers._canon.maps import VectorMap
from optlayers._conic.matvec import data_gradients
from optlayers._conic.standard_form import ConeData, Point
from optlayers._support.torch_internals import plain_apply

_CPU = torch.device("cpu")


def call(route: Route, batch: Batch, start: Point | None, memory: WarmStart) -> tuple[Tensor, ...]:
    """The outputs, in the route's dtype. Their x and y are left in `memory`."""
    arguments = batch.tensors
    if route.formulas:
        arguments = [*arguments, *route.evaluate_formulas(batch)]
    if torch.is_grad_enabled() and any(map(_requires_grad, arguments)):
        return _apply((route, batch, start, memory), *arguments)[:-1]
    return tuple(_solve(route, batch, start, memory, arguments, saves=False))


def _solve(
    route: Route,
    batch: Batch,
    start: Point | None,
    memory: WarmStart,
    arguments: Sequence[Tensor],
    saves: bool,
) -> list[Tensor]:
    """The outputs, and if it `saves`, a buffer with all that the backward pass needs."""
    frame = _borrow(route.forwards) or Forward(route)
    results = frame.run(route, batch, arguments, start)
    memory.last = partial(_point, route.point, frame.z.copy())
    if saves:
        results.append(torch.from_numpy(frame.saved.copy() if route.is_small else frame.saved))
    if route.is_small:
        route.forwards.append(frame)
    return results


def _borrow(idle: list) -> Any:
    """A frame that no other thread can have, or None."""
    try:
        return idle.pop()
    except IndexError:
        return None


def _point(blocks: Blocks, z: np.ndarray) -> Point:
    return Point(*map(torch.from_numpy, blocks.split(z)[:2]))


class _Node(torch.autograd.Function):
    """From the inputs to the outputs, and to the buffer, through which higher derivatives flow."""

    @staticmethod
    def forward(ctx: Any, call: tuple, *arguments: Tensor) -> tuple:
        ctx.route, batch, start, memory = call
        results = _solve(ctx.route, batch, start, memory, arguments, saves=True)
        ctx.save_for_backward(results[-1])
        ctx.set_materialize_grads(False)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Tensor | None, ...]:
        if torch.compiler.is_dynamo_compiling():  # compiled autograd cannot follow NumPy's part
            return torch.compiler.disable(_Node.backward)(ctx, *cotangents)
        route, wanted = ctx.route, ctx.needs_input_grad[1:]
        (buffer,), (*of_outputs, of_buffer) = ctx.saved_tensors, cotangents
        for i, cotangent in enumerate(of_outputs):
            if cotangent is None:
                of_outputs[i] = buffer.new_zeros(route.outputs.shapes[i], dtype=route.dtype)
        gradients = None
        if of_buffer is None and implicit.is_final(*of_outputs):
            gradients = _pull_back(route, buffer, of_outputs, wanted)
        if gradients is None:
            gradients = _pull_back_in_torch(route, buffer, of_outputs, of_buffer, wanted)
        return None, *gradients


_apply, _requires_grad = plain_apply(_Node), attrgetter("requires_grad")


def _pull_back(
    route: Route, buffer: Tensor, cotangents: list[Tensor], wanted: tuple[bool, ...]
) -> list[Tensor | None] | None:
    """The gradient of each argument, or None if the cotangents are not for the kernels to read."""
    if list(map(signature, cotangents)) != route.of_outputs:
        return None
    saved, idle = buffer.numpy(), route.backwards.get(wanted, [])
    frame = _borrow(idle) or Backward(route, route.gradients(wanted), saved)
    gradients = frame.run(route, saved, cotangents)
    if route.is_small:
        route.keep_backward(wanted, frame)
    return gradients


def _pull_back_in_torch(
    route: Route,
    buffer: Tensor,
    cotangents: Sequence[Tensor],
    of_buffer: Tensor | None,
    wanted: tuple[bool, ...],
) -> list[Tensor | None]:
    """As `_pull_back`, in operations that can be differentiated again, or mapped."""
    program, blocks, parts = route.program, route.gradients(wanted), route.unpack(buffer)
    context = BackwardContext(route.backend, route.batch.shape)
    data = ConeData(*(torch.as_tensor(part, device=_CPU) for part in parts[:4]))
    x, y = parts[4].detach(), parts[5].detach()
    point = Point(*implicit.attach(context.backend.handle, context.batch_shape, *data, x, y))
    rows = [g.double().reshape(route.size, -1) for g in cotangents]
    maps = [output.real for output in program.outputs]
    gx, gy = _transposed(maps, rows, [torch.zeros_like(part) for part in point], route.point)
    needed = [any(blocks.shapes[i] is not None for i in part.reads) for part in route.tables.maps]
    adjoint = solve_kkt(context, data, point, gx, gy)
    of_data = data_gradients(program.pattern, data, point, *adjoint, needed)
    gradients = _transposed(route.tables.maps, of_data, [None] * len(blocks.shapes), blocks)
    if of_buffer is not None:
        _transposed(route.tables.maps, route.saved.split(of_buffer)[:4], gradients, blocks)
    return [gradients[i] for i in route.arguments]


def _transposed(
    maps: Sequence[VectorMap], cotangents: Sequence[Tensor | None], totals: list, blocks: Blocks
) -> list:
    """Add to each block's total what some maps that read it pass back."""
    for linear, cotangent in zip(maps, cotangents, strict=True):
        for i, addend in () if cotangent is None else linear.transposed(cotangent):
            if (shape := blocks.shapes[i]) is not None:
                addend = (addend if blocks.varies[i] else addend.sum(0)).reshape(shape)
                totals[i] = addend if totals[i] is None else totals[i] + addend
    return totals
