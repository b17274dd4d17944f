"""What `gradcheck` knows of a convex layer beyond its outputs."""

import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from optlayers._call.inputs import Packed, bind, to_tensor
from optlayers._canon.parameters import is_self_adjoint, stored_bound, support
from optlayers._conic.standard_form import Point
from optlayers._support.torch_internals import global_forward_hook
from optlayers.checking.domain import Domain, random_signs, typical_size
from optlayers.checking.precision import is_inexact
from optlayers.errors import SolveError, SolveWarning
from optlayers.layer import ConvexLayer
from optlayers.solution import Solution, Status

DISTINCT = 1e-4  # solutions that differ by this fraction of their size are not the same one


class Call(NamedTuple):
    layer: ConvexLayer
    inputs: Sequence[Any]
    named: dict[str, Any]


def describe(layer: ConvexLayer, inputs: Sequence) -> tuple[list, list[str], list[Domain], int]:
    """The inputs as floating tensors, their names and domains, and the number of batch axes."""
    batch = bind(layer._program.parameters, inputs, {})
    leaves = layer._definition.parameters
    tensors = []
    for given, tensor, slot in zip(inputs, batch.tensors, batch.slots, strict=True):
        if isinstance(slot, Packed):  # only the stored entries, which the layer would not take
            tensor = (given if isinstance(given, Tensor) else to_tensor(given, slot)).to(tensor)
        tensors.append(tensor if is_inexact(tensor) else tensor.double())
    return tensors, [leaf.name() for leaf in leaves], list(map(_domain, leaves)), len(batch.shape)


def _domain(leaf: cp.Parameter) -> Domain:
    kept = support(leaf)
    stored = slice(None) if kept is None else kept
    lower, upper = np.zeros((2, leaf.size))  # an entry with no room stays as it is
    if not (leaf.attributes["integer"] or leaf.attributes["boolean"]):
        lower[stored], upper[stored] = map(stored_bound, leaf.bounds or (-np.inf, np.inf))
    lower = lower.clip(min=0) if leaf.is_nonneg() else lower
    upper = upper.clip(max=0) if leaf.is_nonpos() else upper
    return Domain(
        lower=torch.tensor(lower).reshape(leaf.shape),
        upper=torch.tensor(upper).reshape(leaf.shape),
        imaginary=bool(leaf.attributes["imag"]),
        symmetric=is_self_adjoint(leaf) or bool(leaf.attributes["symmetric"]),
        definite=bool(leaf.attributes["PSD"] or leaf.attributes["NSD"]),
    )


def call(layer: ConvexLayer, inputs: Sequence[Tensor], named: dict[str, Any]) -> Sequence[Tensor]:
    """The outputs, with NaN for failed samples whatever the policy, so the rest can be checked."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", SolveWarning)
            return layer(*inputs, **named)
    except (SolveError, SolveWarning):
        solution = layer.solve(*inputs, **named)
    solved = solution.status == Status.OPTIMAL
    return [
        x.where(solved.reshape(solved.shape + (1,) * (x.ndim - solved.ndim)), torch.nan)
        for x in solution.variables
    ]


def as_call(module: torch.nn.Module, inputs: Sequence, named: dict[str, Any]) -> Call | None:
    # A fixed number of steps is a function like any other, with no tolerance or choice in it.
    if not isinstance(module, ConvexLayer) or getattr(module.settings, "steps", None):
        return None
    names = {slot.name for slot in module._program.parameters}
    return Call(module, inputs, {k: v for k, v in named.items() if k in names})


@contextmanager
def watch() -> Iterator[list[Call]]:
    """Record the calls of convex layers, however deep in a function they are."""
    calls: list[Call] = []

    def record(module: torch.nn.Module, inputs: tuple, named: dict, outputs: Any) -> None:
        if made := as_call(module, inputs, named):
            calls.append(made)

    with global_forward_hook(record):
        yield calls


def solved_afresh(generator: torch.Generator) -> AbstractContextManager:
    """Make every convex layer answer from another start, which changes the noise in its outputs."""

    def replace(module: torch.nn.Module, inputs: tuple, named: dict, outputs: Any) -> Any:
        made = as_call(module, inputs, named)
        return made and _two_solutions(made, generator)[1].variables

    return global_forward_hook(replace)


def accuracy(calls: Sequence[Call]) -> float:
    """The loosest tolerance."""
    return max((each.layer.settings.tolerance for each in calls), default=0.0)


@torch.no_grad()
def ambiguous(calls: Sequence[Call], generator: torch.Generator) -> Tensor:
    """Which samples have another solution, found by starting the solver somewhere else."""
    masks = [_has_another(each, generator) for each in calls]
    if len({len(mask) for mask in masks}) == 1:
        return torch.stack(masks).any(0)
    return torch.tensor([any(mask.any() for mask in masks)])


def _two_solutions(call: Call, generator: torch.Generator) -> tuple[Solution, Solution]:
    layer = call.layer._with_backend("auto")
    first = layer.solve(*call.inputs, **call.named)
    assert first._point is not None
    axes = first.status.ndim
    elsewhere = Point(
        *(z + typical_size(z, axes) * random_signs(z.shape, generator).to(z) for z in first._point)
    )
    start = dataclasses.replace(first, _point=elsewhere)
    return first, layer.solve(*call.inputs, warm_start=start, **call.named)


def _has_another(call: Call, generator: torch.Generator) -> Tensor:
    first, second = _two_solutions(call, generator)
    assert first._point is not None
    samples = first.status.numel()
    one, other = (
        torch.cat([x.reshape(samples, -1) for x in solution.variables], 1)
        for solution in (first, second)
    )
    # Outputs that are zero differ by the solver's noise, which follows the whole point.
    floor = DISTINCT * torch.cat(first._point, -1).reshape(samples, -1).abs().amax(1)
    return ((one - other).abs().amax(1) > DISTINCT * (one.abs().amax(1) + floor)).cpu()
