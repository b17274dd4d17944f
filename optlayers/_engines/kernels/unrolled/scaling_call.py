"""A batch's way through the scaling: from its tables into lanes, through the passes, and out."""

from typing import NamedTuple

import numpy as np

from optlayers._conic.constants import BALANCE_PASSES, POWER_ITERATIONS
from optlayers._engines.kernels.cones.product import Layout
from optlayers._engines.kernels.linalg.sparse import (
    Matrix,
    Rows,
    multiply_magnitudes,
    rescale_sides,
)
from optlayers._engines.kernels.linalg.vectors import copy, fill, nan_unless_finite, rescale_each
from optlayers._engines.kernels.simd.compiler import entry, inline, kernel
from optlayers._engines.kernels.simd.interrupts import Interrupts, claim, should_stop
from optlayers._engines.kernels.simd.lanes import Lanes, Mask, where
from optlayers._engines.kernels.simd.spans import (
    Arena,
    Numbers,
    Span,
    as_lanes,
    spans,
    take,
    width_of,
)
from optlayers._engines.kernels.simd.team import alone
from optlayers._engines.kernels.unrolled import scaling
from optlayers._engines.kernels.unrolled.group import Common, read, write
from optlayers._engines.kernels.unrolled.launch import Load, share_groups
from optlayers._engines.kernels.unrolled.panels import Paneled
from optlayers._engines.kernels.unrolled.scaling import TAPE_SLOTS, Matrices, Passes, slot
from optlayers._engines.kernels.unrolled.scaling_reverse import (
    Cotangents,
    reverse_norm,
    reverse_passes,
    reverse_rescale,
    reverse_sums,
)

_PRODUCTS = 50  # about so many passes over the entries go forward


class Scaled(NamedTuple):
    """As in `group.Tables`, and the scale of x and then of y. Each has a row for every sample."""

    P: Numbers
    A: Numbers
    bounds: Numbers
    factors: Numbers


class Patterns(NamedTuple):
    P: Rows
    A: Rows
    At: Rows
    common: Common


class Call(NamedTuple):
    rows: Patterns
    cones: Layout
    first: Numbers  # where the power iteration starts
    P: Numbers
    A: Numbers
    scaled: Scaled  # the results going forward, and their cotangents going back
    doubts: Numbers  # for each sample: one if rounding might lead torch to another result
    of_P: Numbers  # going back, the gradients, with a row for every sample, or empty
    of_A: Numbers
    batch: int
    backwards: int


class _Group(NamedTuple):
    """A group after the scaling. Slot `last` of its tape has the factors, and then ones."""

    passes: Passes
    last: int
    P: Matrix
    A: Paneled
    At: Paneled
    powers: Span
    norm: Lanes
    valid: Mask
    doubtful: Mask


def plan_room(entries: int, size: int) -> int:
    """The workspace of a lane, for so many entries of P and A, and a point of this size."""
    return 3 * entries + (2 * TAPE_SLOTS + 2 * POWER_ITERATIONS + 9) * (size + 1) + BALANCE_PASSES


def launch(call: Call, width: int, threads: int) -> None:
    """Run a call of flat NumPy arrays."""
    P, A = call.rows[:2]
    entries, size = len(P.columns) + len(A.columns), len(P.starts) + len(A.starts) - 2
    room, work = plan_room(entries, size), _PRODUCTS * (entries + size)
    share_groups(_scale_groups, (call,), Load(call.batch, width, room, work), threads)


@kernel
def _new_matrices(call: Call, arena: Arena) -> Matrices:
    rows, unshared = call.rows, call.first[:0]
    P, A = take(arena, len(rows.P.columns)), take(arena, len(rows.A.columns))
    At = Matrix(rows.At, A, unshared, None)
    return Matrices(Matrix(rows.P, P, unshared, None), Matrix(rows.A, A, unshared, None), At)


@kernel
def _load(call: Call, group: int, arena: Arena) -> tuple[Passes, Mask]:
    """The group's matrices, and where they are finite. The others count as zeros."""
    given, n = _new_matrices(call, arena), len(call.first)
    P, A, size = given.P.values, given.A.values, n + len(call.rows.A.starts) - 1
    read(alone(), P, call.P, group, call.batch)
    read(alone(), A, call.A, group, call.batch)
    valid = nan_unless_finite(P) + nan_unless_finite(A) == 0.0
    for values in (P, A):
        for i in range(len(values)):
            values[i] = where(valid, values[i], 0.0)
    tape, running = take(arena, 2 * TAPE_SLOTS * size), take(arena, BALANCE_PASSES)
    return Passes(given, call.cones, tape, running, take(arena, size), take(arena, n)), valid


@inline
def _scale(call: Call, group: int, arena: Arena) -> _Group:
    passes, valid = _load(call, group, arena)
    last, doubtful = scaling.equilibrate(passes)
    (factors, ones), n, scaled = slot(passes, last), len(call.first), _new_matrices(call, arena)
    fill(ones, 1.0)
    copy(scaled.P.values, passes.given.P.values)
    copy(scaled.A.values, passes.given.A.values)
    rescale_sides(scaled.P, factors[:n], factors)
    rescale_sides(scaled.A, factors[n:], factors)
    powers = take(arena, (POWER_ITERATIONS + 1) * (len(factors) + 1))
    read(alone(), powers[:n], call.first, group, call.batch)
    A, At = Paneled(scaled.A, call.rows.common.A), Paneled(scaled.At, call.rows.common.At)
    norm = scaling.estimate_norm(A, At, powers)
    return _Group(passes, last, scaled.P, A, At, powers, norm, valid, doubtful)


@kernel
def _write_doubts(call: Call, group: int, doubtful: Mask, arena: Arena) -> None:
    one = take(arena, 1)
    one[0] = 1.0
    write(alone(), one, call.doubts, group, call.batch, doubtful)


@inline
def _go_forward(call: Call, group: int, at: _Group, arena: Arena) -> None:
    """A sample that is not finite gets NaN for ‖A‖, which the steps take for a flaw."""
    (factors, ones), n, out = slot(at.passes, at.last), len(call.first), call.scaled
    bounds, everywhere = take(arena, n + 1), at.valid | ~at.valid
    multiply_magnitudes(at.P, ones, bounds[:n])
    bounds[n] = where(at.valid, at.norm, np.nan)
    write(alone(), at.P.values, out.P, group, call.batch, everywhere)
    write(alone(), at.A.matrix.values, out.A, group, call.batch, everywhere)
    write(alone(), bounds, out.bounds, group, call.batch, everywhere)
    write(alone(), factors, out.factors, group, call.batch, everywhere)
    _write_doubts(call, group, at.doubtful, arena)


@inline
def _go_back(call: Call, group: int, at: _Group, arena: Arena) -> None:
    (factors, ones), n, A = slot(at.passes, at.last), len(call.first), at.A.matrix
    size, of_bounds, of_powers = len(factors), take(arena, n + 1), take(arena, len(at.powers))
    of_P, of_A = take(arena, len(at.P.values)), take(arena, len(A.values))
    d = Cotangents(of_P, of_A, take(arena, size), take(arena, size), take(arena, size), 0.0)
    read(alone(), d.P, call.scaled.P, group, call.batch)
    read(alone(), d.A, call.scaled.A, group, call.batch)
    read(alone(), of_bounds, call.scaled.bounds, group, call.batch)
    read(alone(), d.logs, call.scaled.factors, group, call.batch)
    rescale_each(d.logs, factors)
    fill(d.shares, 0.0)
    reverse_sums(at.P, ones, of_bounds[:n], d.P, d.shares)
    reverse_norm(at.A, at.At, (at.powers, of_powers), at.norm, of_bounds[n], d.A)
    reverse_rescale(at.P, (factors[:n], factors), d.P, (d.logs, d.logs))
    reverse_rescale(A, (factors[n:], factors), d.A, (d.logs[n:], d.logs))
    kinked = reverse_passes(at.passes, d, at.last, (at.P.values, A.values))
    write(alone(), d.P, call.of_P, group, call.batch, at.valid)
    write(alone(), d.A, call.of_A, group, call.batch, at.valid)
    _write_doubts(call, group, at.valid & kinked, arena)


@entry
def _scale_groups(arrays: Call, buffer: np.ndarray, counters: Interrupts) -> None:
    call, memory, interrupts = spans(arrays), as_lanes(buffer), spans(counters)
    arena = Arena(memory, interrupts.work[1:])
    while not should_stop(interrupts, _PRODUCTS * len(memory)):
        group, arena.used[0] = claim(interrupts.shared, 1), 0
        if group * width_of(memory) >= call.batch:
            return
        at = _scale(call, group, arena)
        if call.backwards:
            _go_back(call, group, at, arena)
        else:
            _go_forward(call, group, at, arena)
