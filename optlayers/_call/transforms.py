"""A call under `torch.compile`, `torch.func` and forward mode.

Everything that depends on values, errors included, happens inside one operator, which sees plain
tensors. Outside it the cone data are formed once more, for the derivatives to flow through.
"""

from typing import Any

import torch
from torch import Tensor

from optlayers._autograd import implicit
from optlayers._call import masking
from optlayers._call.inputs import Batch, Packed, Slot, bind
from optlayers._call.pipeline import Pipeline
from optlayers._call.results import Solved
from optlayers._conic.constants import INFO_COLUMNS
from optlayers._conic.standard_form import Point
from optlayers._support import handles
from optlayers._support.torch_internals import in_transform, is_vmapped

# Dynamo cannot read a Function with a `jvp` rule, but the stage after it can.
torch.compiler.allow_in_graph([implicit.attach, implicit.envelope, masking.void])


def solve(pipeline: Pipeline, batch: Batch, warm_start: Point | bool, report: bool) -> Solved:
    if torch.jit.is_tracing():
        raise NotImplementedError("torch.jit.trace cannot record a solve: use torch.compile.")
    if pipeline.backend.unrolls:
        return _unroll(pipeline, batch, warm_start, report)
    if pipeline.relaxer is not None:
        return _relax(pipeline, batch, warm_start, report)
    start = list(warm_start) if isinstance(warm_start, Point) else []
    # An exported graph loses our derivative. Left attached, the operator raises when asked for one.
    tensors = [t if torch.compiler.is_exporting() else t.detach() for t in batch.tensors]
    packed = [isinstance(slot, Packed) for slot in batch.slots]
    options = warm_start is True, report, batch.dtype
    found = _search(pipeline.handle, packed, tensors, start, *options)
    x, y, info = (part.reshape(batch.size, part.shape[-1]) for part in found)
    solved = Solved(
        *pipeline.with_infinite_bounds(batch, batch.flatten(), x), Point(x, y), info, None
    )
    if pipeline.results.masks or not report:
        solved = pipeline.without_failures(batch, solved, pipeline.backend.failed(info))
    return pipeline.attach(batch, solved)


@torch.compiler.disable(
    reason="Steps that autograd records are not one graph. Allow graph breaks, or use "
    'backend="auto", "pdhg" or "unrolled".'
)
def _unroll(pipeline: Pipeline, batch: Batch, warm_start: Point | bool, report: bool) -> Solved:
    if any(map(is_vmapped, batch.tensors)):
        raise NotImplementedError(
            "Steps that autograd records cannot map over their inputs with vmap. Give those a "
            'batch axis instead, or use backend="auto", "pdhg" or "unrolled".'
        )
    return pipeline.solve_eagerly(batch, warm_start, report)


@torch.compiler.disable(
    reason='on_failure="relax" decides in Python which programs to solve. Allow graph breaks.'
)
def _relax(pipeline: Pipeline, batch: Batch, warm_start: Point | bool, report: bool) -> Solved:
    if in_transform():
        raise NotImplementedError(
            'on_failure="relax" works with backward and torch.autograd.grad, but not under '
            "torch.func or forward mode."
        )
    return pipeline.solve_eagerly(batch, warm_start, report)


def _slots(handle: int, packed: list[bool]) -> list[Slot]:
    pairs = zip(handles.look_up(handle).program.parameters, packed, strict=True)
    return [Packed.of(parameter) if is_packed else parameter for parameter, is_packed in pairs]


@torch.library.custom_op("optlayers::search", mutates_args=(), tags=[torch.Tag.cudagraph_unsafe])
def _search(
    handle: int,
    packed: list[bool],
    tensors: list[Tensor],
    start: list[Tensor],
    from_previous: bool,
    report: bool,
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor, Tensor]:
    """x, y and the info, each with the batch's axes."""
    pipeline: Pipeline = handles.look_up(handle)
    batch = bind(_slots(handle, packed), tensors, {})._replace(dtype=dtype)
    point = pipeline.warm_start.find(batch, Point(*start) if start else from_previous)
    _, _, (x, y), info, *_ = pipeline.solve_values(batch, point, report)
    # Copies, since compiled code may write over them while the warm start still refers to them.
    x, y, info = (
        batch.unflatten(part).clone(memory_format=torch.contiguous_format) for part in (x, y, info)
    )
    return x, y, info


@_search.register_fake
def _shapes(handle: int, packed: list[bool], tensors: list[Tensor], *_: Any) -> tuple[Tensor, ...]:
    program = handles.look_up(handle).program
    batch = bind(_slots(handle, packed), tensors, {})
    return tuple(
        torch.empty(*batch.shape, width, dtype=torch.float64, device=batch.device)
        for width in (program.pattern.n, program.pattern.m, INFO_COLUMNS)
    )


def _mapped(info: Any, in_dims: tuple, handle: int, packed: list[bool], *arguments: Any) -> tuple:
    """The mapped axis becomes the first batch axis."""
    tensors, start, *options = arguments
    slots = _slots(handle, packed)
    cores = [len(slot.shape) for slot in slots] + [1] * len(start)
    triples = list(zip(tensors + start, in_dims[2] + in_dims[3], cores, strict=True))
    ranks = [tensor.dim() - core - (axis is not None) for tensor, axis, core in triples]
    rank = max(ranks[: len(slots)])
    moved = [
        (tensor[None] if axis is None else tensor.movedim(axis, 0))[:, *[None] * (rank - own)]
        for (tensor, axis, _), own in zip(triples, ranks, strict=True)
    ]
    if all(axis is None for axis in in_dims[2]):  # only the start is mapped
        moved[0] = moved[0].expand(info.batch_size, *moved[0].shape[1:])
    return _search(handle, packed, moved[: len(slots)], moved[len(slots) :], *options), (0, 0, 0)


_search.register_vmap(_mapped)
