"""Refuses a problem or a batch that cannot fit in memory, before anything large is allocated."""

from math import prod

import cvxpy as cp
import torch

from optlayers._call.inputs import Batch
from optlayers._canon import Program
from optlayers._conic.constants import INFO_COLUMNS
from optlayers._engines.backend import Backend
from optlayers._support import memory

COPIES_OF_DATA = 3  # of inputs and cone data: the values, their gradient, and one in passing
COPIES_OF_POINT = 6  # of x and y: the solution, its pieces, the outputs, cotangents and (u, w)
BYTES_TO_COMPILE = 64  # a lower estimate, for each entry of a variable, constraint or parameter


def check_problem(problem: cp.Problem) -> None:
    variables = problem.variables()
    dense = list(filter(_is_dense, variables))
    # A constraint on a sparse variable may have far fewer rows than its shape says.
    constraints = problem.constraints if len(dense) == len(variables) else []
    entries = sum(int(v.size) for v in dense) + sum(int(c.size) for c in constraints)
    what = f"Compiling a problem with {entries:,} entries in its variables and constraints"
    memory.require(BYTES_TO_COMPILE * entries, torch.device("cpu"), what, "Make it smaller.")
    for parameter in filter(_is_dense, problem.parameters()):
        what = f"Compiling parameter '{parameter.name()}', of {parameter.size:,} entries,"
        advice = "If it is sparse, declare its pattern with cp.Parameter(shape, sparsity=...)."
        memory.require(BYTES_TO_COMPILE * int(parameter.size), torch.device("cpu"), what, advice)


def _is_dense(leaf: cp.Variable | cp.Parameter) -> bool:
    return leaf.sparse_idx is None and not leaf.attributes["diag"]


def small_batch(program: Program, backend: Backend) -> int:
    """The largest batch that needs no check, even if all of its data differ between samples."""
    pattern = program.pattern
    entries = sum(prod(slot.shape) for slot in program.parameters)
    entries += len(pattern.P_rows) + len(pattern.A_rows) + pattern.n + pattern.m
    each = 8 * COPIES_OF_POINT * entries + backend.engine(on_cpu=True).bytes_needed(1)
    return memory.NEGLIGIBLE // max(each, 1)


def check_batch(program: Program, backend: Backend, batch: Batch) -> None:
    """What stays for the backward pass must fit whole, and the solver's work for one sample."""
    device, pattern = batch.device, program.pattern
    engine = backend.engine(device.type == "cpu")
    records = backend.unrolls and torch.is_grad_enabled()  # pieces do not shrink a graph
    work = engine.bytes_needed(batch.size if records else 1)
    pairs = list(zip(batch.tensors, batch.slots, strict=True))
    varying = {i for i, (tensor, slot) in enumerate(pairs) if tensor.numel() != prod(slot.shape)}
    parts = [(i in varying, prod(s.shape) * (1 + s.is_complex)) for i, s in enumerate(batch.slots)]
    for part in program.data:
        parts.append((not varying.isdisjoint(program.sources.needed(part.reads)), part.size))
    entries = sum(width * (batch.size if varies else 1) for varies, width in parts)
    points = batch.size * (pattern.n + pattern.m + INFO_COLUMNS)
    needed = 8 * (COPIES_OF_DATA * entries + COPIES_OF_POINT * points) + work
    advice = "Make the problem smaller or sparser."
    if batch.size > 1:
        advice = "Use a smaller batch, and give no batch axis to what all samples share."
    memory.require(needed, device, f"A batch of {batch.size:,}", advice)
