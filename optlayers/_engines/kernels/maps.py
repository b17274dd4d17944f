"""The kernels on either side of a solve: from inputs to cone data, and back to their gradients.

Their arrays hold several blocks end to end. Row k of a layout gives the start of block k, and how
far each sample is from the last, which is zero if the batch shares the block. A start of -1 marks
a block that is not wanted. `_canon/runs.py` describes `places`, `lengths` and `weights`.

Blocks of sources are read where their tensors have them. Each has an address, and a row with its
size, the step between its samples and, if it is in single precision, its place among `doubles`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numba import typeof, types
from numba.core import cgutils
from numba.extending import intrinsic

from optlayers._engines.kernels.simd.compiler import kernel, vectorized_entry
from optlayers._engines.kernels.simd.spans import Indices, Numbers, SpanType, _pack, spans

_SIZE, _STEP, _ROOM = range(3)


def bind(entry: Any, *arguments: Any) -> Callable[[], Any]:
    """As `partial`, with the arguments' types looked up now, and not again at every call."""
    return partial(entry.compile(tuple(map(typeof, arguments))), *arguments)


def _span_at(dtype: types.Type) -> tuple[Any, Any]:
    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        data = builder.inttoptr(args[0], cgutils.voidptr_t)
        return _pack(context, builder, signature.return_type, data, args[1])

    return SpanType(dtype)(types.intp, types.intp), emit


@intrinsic
def _doubles_at(_: Any, address: int, size: int) -> Numbers:
    return _span_at(types.float64)


@intrinsic
def _singles_at(_: Any, address: int, size: int) -> Numbers:
    return _span_at(types.float32)


@intrinsic
def _address_of(_: Any, span: Numbers) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        return builder.ptrtoint(builder.extract_value(args[0], 0), cgutils.intp_t)

    return types.intp(span), emit


@kernel
def _screen(addresses: Indices, sources: np.ndarray, limits: np.ndarray, doubles: Numbers) -> bool:
    """Point every address at doubles, and say whether each block that has limits is within them."""
    inside = True
    for block in range(len(addresses)):
        size, room = sources[block, _SIZE], sources[block, _ROOM]
        if room >= 0:
            singles, copies = _singles_at(addresses[block], size), doubles[room:]
            for i in range(size):
                copies[i] = singles[i]
            addresses[block] = _address_of(copies)
        if block < len(limits):
            values, low, high = (
                _doubles_at(addresses[block], size),
                limits[block, 0],
                limits[block, 1],
            )
            for i in range(size):
                inside &= (low <= values[i]) & (values[i] <= high)  # which NaN is not
    return inside


@vectorized_entry
def all_semidefinite(
    addresses: np.ndarray, sources: np.ndarray, stacks: np.ndarray, slack: float, L: np.ndarray
) -> bool:
    """Whether finite matrices are symmetric and, times a sign, PSD, by Cholesky's method in L.

    A row of `stacks` has a block that `add_runs` has read, the side of its matrices and their sign.
    Either demand may be missed by `slack` times the matrix's largest entry.
    """
    for stack in range(len(stacks)):
        block, side, sign = stacks[stack, 0], stacks[stack, 1], stacks[stack, 2]
        values = _doubles_at(addresses[block], sources[block, _SIZE])
        for start in range(0, len(values), side * side):
            M, room = values[start : start + side * side], 1e-300
            for k in range(len(M)):
                room = max(room, slack * abs(M[k]))
            for i in range(side):
                for j in range(i + 1):
                    below, above = M[i * side + j], M[j * side + i]
                    rest = sign * (below + above) / 2 + (room if i == j else 0.0)
                    for k in range(j if sign else 0):
                        rest -= L[i, k] * L[j, k]
                    if abs(below - above) > room or (i == j and not rest > 0.0):
                        return False
                    L[i, j] = rest**0.5 if i == j else rest / L[j, j]
    return True


@vectorized_entry
def add_runs(
    addresses: np.ndarray,
    sources: np.ndarray,
    limits: np.ndarray,
    doubles: np.ndarray,
    places: np.ndarray,
    lengths: np.ndarray,
    weights: np.ndarray,
    targets: np.ndarray,
    target_layout: np.ndarray,
    batch: int,
) -> bool:
    """target = Σ weight × source. It says whether the sources are within their limits."""
    inside, target = _screen(spans(addresses), sources, limits, spans(doubles)), spans(targets)
    for i in range(len(target)):
        target[i] = 0.0
    for run in range(len(lengths)):
        t, dt = target_layout[places[run, 0, 0], 0], target_layout[places[run, 0, 0], 1]
        block, weight = places[run, 1, 0], weights[run]
        source, ds = _doubles_at(addresses[block], sources[block, _SIZE]), sources[block, _STEP]
        t, s = t + places[run, 0, 1], places[run, 1, 1]
        t_step, s_step = places[run, 0, 2], places[run, 1, 2]
        for _ in range(batch if dt + ds else 1):
            for k in range(lengths[run]):
                target[t + k * t_step] += weight * source[s + k * s_step]
            t, s = t + dt, s + ds
    return inside


@vectorized_entry
def add_products(
    places: np.ndarray,
    lengths: np.ndarray,
    weights: np.ndarray,
    targets: np.ndarray,
    target_layout: np.ndarray,
    point: np.ndarray,
    adjoint: np.ndarray,
    point_layout: np.ndarray,
    batch: int,
) -> None:
    """target = Σ weight × (z_i v_j + v_i z_j), where z is the point and v its adjoint."""
    target, z, v = spans(targets), spans(point), spans(adjoint)
    for i in range(len(target)):
        target[i] = 0.0
    for run in range(len(lengths)):
        t, dt = target_layout[places[run, 0, 0], 0], target_layout[places[run, 0, 0], 1]
        if t < 0:
            continue
        i, di = point_layout[places[run, 1, 0], 0], point_layout[places[run, 1, 0], 1]
        j, dj = point_layout[places[run, 2, 0], 0], point_layout[places[run, 2, 0], 1]
        t, i, j = t + places[run, 0, 1], i + places[run, 1, 1], j + places[run, 2, 1]
        t_step, i_step, j_step = places[run, 0, 2], places[run, 1, 2], places[run, 2, 2]
        weight = weights[run]
        for _ in range(batch):
            if i_step == 0:
                z_i, v_i = weight * z[i], weight * v[i]
                for k in range(lengths[run]):
                    at = j + k * j_step
                    target[t + k * t_step] += z_i * v[at] + v_i * z[at]
            else:
                for k in range(lengths[run]):
                    left, right = i + k * i_step, j + k * j_step
                    target[t + k * t_step] += weight * (z[left] * v[right] + v[left] * z[right])
            t, i, j = t + dt, i + di, j + dj


@vectorized_entry
def round_to_singles(doubles: np.ndarray, singles: np.ndarray) -> None:
    """NumPy's cast would warn of an overflow, and torch's takes far longer on a few numbers."""
    source, target = spans(doubles), spans(singles)
    for i in range(len(source)):
        target[i] = source[i]
