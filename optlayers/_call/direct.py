"""The direct route: one autograd node from the inputs to the outputs, with compiled maps.

It serves an eager call on the CPU whose inputs are in order and whose samples are all optimal.
Anything else raises `Unusual`, and `Pipeline` takes the general route, which alone knows what to
say about it. Both routes leave the solve and the gradient's system to the backend.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from optlayers._autograd import implicit
from optlayers._autograd.kkt_solve import BackwardContext, solve_kkt
from optlayers._call.inputs import Batch
from optlayers._call.routes import Blocks, Route
from optlayers._canon.maps import VectorMap
from optlayers._conic.matvec import data_gradients
from optlayers._conic.standard_form import ConeData, Point, Result
from optlayers._engines.backend import Backend
from optlayers._engines.base import Arrays
from optlayers._support.torch_internals import concatenate_flat

_CPU = torch.device("cpu")
_ONE = np.ones(1)


class Unusual(Exception):
    """The call needs the general route. `found` is the backend's result, if it got that far."""

    def __init__(self, found: Result | None = None) -> None:
        self.found = found


def call(
    route: Route, backend: Backend, batch: Batch, start: Point | None
) -> tuple[tuple[Tensor, ...], Arrays]:
    """The outputs, and the x and y that they were read from."""
    arguments = batch.tensors
    if route.formulas:
        arguments = [*arguments, *route.evaluate_formulas(batch)]
    if torch.is_grad_enabled():
        results = _Node.apply((route, backend, batch, start), *arguments)
        return results[:-2], results[-1]
    outputs, _, point = _solve(route, backend, batch, start, arguments)
    return tuple(outputs), point


def _solve(
    route: Route, backend: Backend, batch: Batch, start: Point | None, arguments: Sequence[Tensor]
) -> tuple[list[Tensor], np.ndarray, Arrays]:
    """The outputs, a buffer with all that the backward pass needs, and x and y."""
    tables, sources = route.tables, _as_doubles(arguments)
    if not route.passes(sources):
        raise Unusual
    if route.unscreened:
        route.program.check(batch.flatten(), batch.shape)

    buffer = np.zeros(route.saved.size)
    *data, z = route.unpack(buffer)
    for i, constant in route.constants:
        data[i][:] = constant
    route.add_runs(tables.data, buffer, route.saved, sources, route.sources)
    found, optimal = backend.solve_arrays(data, start, batch.shape, batch.rounding)
    if not optimal:
        raise Unusual(Result(*map(torch.from_numpy, found)))
    np.concatenate((found[0], found[1], _ONE), None, z)
    return _outputs(route, batch, z), buffer, found[:2]


def _outputs(route: Route, batch: Batch, z: np.ndarray) -> list[Tensor]:
    flat = np.zeros(route.outputs.size)
    route.add_runs(route.tables.outputs, flat, route.outputs, z, route.point)
    outputs = route.outputs.tensors(flat)
    for i, bounds in route.program.bounds.items():
        values = batch.flatten() if bounds.reads_inputs else []
        rows = outputs[i].view(batch.size, *route.program.outputs[i].shape)
        rows.clamp_(*bounds.limits(values, batch.dtype, _CPU))
    return outputs if batch.dtype == torch.float64 else [out.to(batch.dtype) for out in outputs]


class _Node(torch.autograd.Function):
    """From the inputs to the outputs, and to the buffer, through which higher derivatives flow."""

    @staticmethod
    def forward(ctx: Any, call: tuple, *arguments: Tensor) -> tuple:
        route, backend, batch, start = call
        outputs, buffer, point = _solve(route, backend, batch, start, arguments)
        ctx.call, saved = (route, backend, batch.shape), torch.from_numpy(buffer)
        ctx.save_for_backward(saved)
        ctx.set_materialize_grads(False)
        return *outputs, saved, point

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Tensor | None, ...]:
        if torch.compiler.is_dynamo_compiling():  # compiled autograd cannot follow NumPy's part
            return torch.compiler.disable(_Node.backward)(ctx, *cotangents)
        route, backend, batch_shape = ctx.call
        (buffer,), (*of_outputs, of_buffer, _) = ctx.saved_tensors, cotangents
        blocks = route.gradients(ctx.needs_input_grad[1:])
        for i, cotangent in enumerate(of_outputs):
            if cotangent is None:
                of_outputs[i] = buffer.new_zeros(route.outputs.shapes[i])
        if of_buffer is None and implicit.is_final(*of_outputs):
            gradients = _pull_back(route, backend, batch_shape, buffer.numpy(), of_outputs, blocks)
        else:
            context = BackwardContext(backend, batch_shape)
            gradients = _pull_back_in_torch(route, context, buffer, of_outputs, of_buffer, blocks)
        return None, *([gradients[i] for i in route.arguments] if route.formulas else gradients)


def _pull_back(
    route: Route,
    backend: Backend,
    batch_shape: Sequence[int],
    buffer: np.ndarray,
    cotangents: Sequence[Tensor],
    blocks: Blocks,
) -> list[Tensor | None]:
    """The gradient of each block of sources. Autograd casts it to its input's dtype."""
    (*data, z), point, v = route.unpack(buffer), route.point, np.zeros(route.point.size)
    route.add_runs(route.tables.cotangents, v, point, _as_doubles(cotangents), route.outputs)
    (x, y, _), (gx, gy, _) = point.split(z), point.split(v)
    gx[:], gy[:] = backend.solve_kkt_arrays(data, (x, y, gx, gy), batch_shape)  # v is now (u, w, 0)
    flat, runs = np.zeros(blocks.size), route.tables.gradient
    route.kernels.add_products(*runs, flat, blocks.layout, z, v, point.layout, route.size)
    return blocks.tensors(flat)


def _pull_back_in_torch(
    route: Route,
    context: BackwardContext,
    buffer: Tensor,
    cotangents: Sequence[Tensor],
    of_buffer: Tensor | None,
    blocks: Blocks,
) -> list[Tensor | None]:
    """As `_pull_back`, in operations that can be differentiated again, or mapped."""
    program, (*parts, z) = route.program, route.unpack(buffer)
    data, (x, y, _) = (
        ConeData(*(torch.as_tensor(p, device=_CPU) for p in parts)),
        route.point.split(z.detach()),
    )
    point = Point(*implicit.attach(context.backend.handle, context.batch_shape, *data, x, y))
    rows = [g.double().reshape(route.size, -1) for g in cotangents]
    maps = [output.real for output in program.outputs]
    gx, gy = _transposed(maps, rows, [torch.zeros_like(part) for part in point], route.point)
    wanted = [any(blocks.shapes[i] is not None for i in part.reads) for part in route.tables.maps]
    adjoint = solve_kkt(context, data, point, gx, gy)
    of_data = data_gradients(program.pattern, data, point, *adjoint, wanted)
    gradients = _transposed(route.tables.maps, of_data, [None] * len(blocks.shapes), blocks)
    if of_buffer is None:
        return gradients
    return _transposed(route.tables.maps, route.saved.split(of_buffer)[:4], gradients, blocks)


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


def _as_doubles(tensors: Sequence[Tensor]) -> np.ndarray:
    """All entries of some tensors, end to end."""
    flat = tensors[0] if len(tensors) == 1 else concatenate_flat(list(tensors))
    if flat.dtype != torch.float64:
        flat = flat.double()
    return flat.numpy(force=True).ravel()
