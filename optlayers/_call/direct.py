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
from optlayers._canon.runs import Runs
from optlayers._conic.matvec import data_gradients
from optlayers._conic.standard_form import ConeData, Point, Result
from optlayers._engines.backend import Backend
from optlayers._support.torch_internals import concatenate_flat

_CPU = torch.device("cpu")
_ZERO, _ONE = np.zeros(1), np.ones(1)


class Unusual(Exception):
    """The call needs the general route. `found` is the backend's result, if it got that far."""

    def __init__(self, found: Result | None = None) -> None:
        self.found = found


def call(
    route: Route, backend: Backend, batch: Batch, start: Point | None
) -> tuple[tuple[Tensor, ...], Point]:
    """The outputs, and the flat point that they were read from."""
    arguments = batch.tensors
    if route.formulas:
        arguments = [*arguments, *route.evaluate_formulas(batch)]
    if torch.is_grad_enabled():
        results = _Node.apply((route, backend, batch, start), *arguments)
    else:
        results = _solve(route, backend, batch, start, arguments)
    return results[:-2], results[-1]


def _solve(
    route: Route, backend: Backend, batch: Batch, start: Point | None, arguments: Sequence[Tensor]
) -> tuple:
    """The outputs, then the buffer of the cone data, then the point."""
    kernels, tables, sources = route.kernels, route.tables, _as_doubles(arguments)
    if not route.passes(sources):
        raise Unusual
    if route.unscreened:
        route.program.check(batch.flatten(), batch.shape)

    buffer = np.empty(route.data.size)
    parts = route.data.split(buffer)
    for i, part in enumerate(parts):
        if part is None:
            parts[i] = route.fixed[i]
        else:
            part[:] = tables.constants[i]
            parts[i] = torch.from_numpy(part)
    kernels.add_runs(
        *tables.data, buffer, route.data.layout, sources, route.sources.layout, route.size
    )
    found, optimal = backend.solve(ConeData(*parts), start, batch.shape, batch.rounding)
    if not optimal:
        raise Unusual(found)
    point = Point(found.x, found.y)
    return *_outputs(route, batch, point), torch.from_numpy(buffer), point


def _outputs(route: Route, batch: Batch, point: Point) -> list[Tensor]:
    flat = _follow(route, route.tables.outputs, route.outputs, _stack(*point, _ONE), route.point)
    outputs = route.outputs.tensors(flat)
    for i, bounds in route.program.bounds.items():
        values = batch.flatten() if bounds.reads_inputs else []
        rows = outputs[i].view(batch.size, *route.program.outputs[i].shape)
        rows.clamp_(*bounds.limits(values, batch.dtype, _CPU))
    return outputs if batch.dtype == torch.float64 else [out.to(batch.dtype) for out in outputs]


class _Node(torch.autograd.Function):
    """From the inputs to the outputs, and to the cone data, which only higher derivatives use."""

    @staticmethod
    def forward(ctx: Any, call: tuple, *arguments: Tensor) -> tuple:
        route, backend, batch, start = call
        results = _solve(route, backend, batch, start, arguments)
        ctx.call = route, backend, batch.shape
        ctx.save_for_backward(results[-2], *results[-1])
        ctx.set_materialize_grads(False)
        return results

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Tensor | None, ...]:
        route, backend, batch_shape = ctx.call
        buffer, x, y = ctx.saved_tensors
        *of_outputs, of_buffer, _ = cotangents
        blocks = route.gradients(ctx.needs_input_grad[1:])
        for i, cotangent in enumerate(of_outputs):
            if cotangent is None:
                of_outputs[i] = x.new_zeros(route.outputs.shapes[i])
        if of_buffer is None and implicit.is_final(*of_outputs):
            data = _cone_data(route, route.data.tensors(buffer.numpy()))
            gradients = _pull_back(
                route, backend, batch_shape, data, Point(x, y), of_outputs, blocks
            )
        else:
            context = BackwardContext(backend, batch_shape)
            data = _cone_data(route, route.data.split(buffer))
            gradients = _pull_back_in_torch(
                route, context, data, Point(x, y), of_outputs, of_buffer, blocks
            )
        return None, *([gradients[i] for i in route.arguments] if route.formulas else gradients)


def _pull_back(
    route: Route,
    backend: Backend,
    batch_shape: Sequence[int],
    data: ConeData,
    point: Point,
    cotangents: Sequence[Tensor],
    blocks: Blocks,
) -> list[Tensor | None]:
    """The gradient of each block of sources. Autograd casts it to its input's dtype."""
    tables, layout = route.tables, route.point.layout
    flat = _follow(route, tables.cotangents, route.point, _as_doubles(cotangents), route.outputs)
    gx, gy, _ = route.point.tensors(flat)
    u, w = backend.solve_kkt(data, point, gx, gy, batch_shape)
    z, v, flat = _stack(*point, _ONE), _stack(u, w, _ZERO), np.zeros(blocks.size)
    route.kernels.add_products(*tables.gradient, flat, blocks.layout, z, v, layout, route.size)
    return blocks.tensors(flat)


def _pull_back_in_torch(
    route: Route,
    context: BackwardContext,
    data: ConeData,
    point: Point,
    cotangents: Sequence[Tensor],
    of_buffer: Tensor | None,
    blocks: Blocks,
) -> list[Tensor | None]:
    """As `_pull_back`, in operations that can be differentiated again, or mapped."""
    program = route.program
    point = Point(*implicit.attach(context.backend.handle, context.batch_shape, *data, *point))
    rows = [g.double().reshape(route.size, -1) for g in cotangents]
    maps = [output.real for output in program.outputs]
    gx, gy = _transposed(maps, rows, [torch.zeros_like(part) for part in point], route.point)
    wanted = [any(blocks.shapes[i] is not None for i in part.reads) for part in route.tables.maps]
    adjoint = solve_kkt(context, data, point, gx, gy)
    parts = data_gradients(program.pattern, data, point, *adjoint, wanted)
    gradients = _transposed(route.tables.maps, parts, [None] * len(blocks.shapes), blocks)
    if of_buffer is None:
        return gradients
    return _transposed(route.tables.maps, route.data.split(of_buffer), gradients, blocks)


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


def _follow(route: Route, runs: Runs, to: Blocks, buffer: np.ndarray, of: Blocks) -> np.ndarray:
    result = np.zeros(to.size)
    route.kernels.add_runs(*runs, result, to.layout, buffer, of.layout, route.size)
    return result


def _cone_data(route: Route, parts: list) -> ConeData:
    pairs = zip(parts, route.fixed, strict=True)
    return ConeData(*[fixed if part is None else part for part, fixed in pairs])


def _as_doubles(tensors: Sequence[Tensor]) -> np.ndarray:
    """All entries of some tensors, end to end."""
    return concatenate_flat(list(tensors)).numpy(force=True).astype(np.float64, copy=False)


def _stack(top: Tensor, bottom: Tensor, last: np.ndarray) -> np.ndarray:
    return np.concatenate((top.numpy(), bottom.numpy(), last), axis=None)
