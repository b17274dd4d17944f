"""The kernels on either side of a solve: from inputs to cone data, and back to their gradients.

Their arrays hold several blocks end to end. Row k of a layout gives the start of block k, and how
far each sample is from the last, which is zero if the batch shares the block. A start of -1 marks
a block that is not wanted. `_canon/runs.py` describes `places`, `lengths` and `weights`.
"""

from typing import Any

import numba
import numpy as np

from optlayers._engines.kernels.simd.cache import Cache
from optlayers._engines.kernels.simd.spans import spans


def _vectorized(function: Any) -> Any:
    """As `entry`, but LLVM may vectorize loops: these run along a sample, and have no lanes."""
    options = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(function, **options)
    dispatcher._cache = Cache(function)
    return dispatcher


@_vectorized
def all_within(values: np.ndarray, edges: np.ndarray, limits: np.ndarray) -> bool:
    """Whether block k, from edges[k] to edges[k + 1], lies within limits[k]. NaN does not."""
    numbers, inside = spans(values), True
    for block in range(len(limits)):
        low, high = limits[block, 0], limits[block, 1]
        for i in range(edges[block], edges[block + 1]):
            inside &= (low <= numbers[i]) & (numbers[i] <= high)
    return inside


@_vectorized
def all_semidefinite(values: np.ndarray, stacks: np.ndarray, slack: float, L: np.ndarray) -> bool:
    """Whether finite matrices are symmetric and, times a sign, PSD, by Cholesky's method in L.

    A row of `stacks` has the start and end of some matrices, their side and their sign. Either
    demand may be missed by `slack` times the matrix's largest entry.
    """
    for stack in range(len(stacks)):
        side, sign = stacks[stack, 2], stacks[stack, 3]
        for start in range(stacks[stack, 0], stacks[stack, 1], side * side):
            M, room = spans(values)[start : start + side * side], 1e-300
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


@_vectorized
def add_runs(
    places: np.ndarray,
    lengths: np.ndarray,
    weights: np.ndarray,
    targets: np.ndarray,
    target_layout: np.ndarray,
    sources: np.ndarray,
    source_layout: np.ndarray,
    batch: int,
) -> None:
    """target += weight × source. A shared target gets the sum over the batch."""
    target, source = spans(targets), spans(sources)
    for run in range(len(lengths)):
        t, dt = target_layout[places[run, 0, 0], 0], target_layout[places[run, 0, 0], 1]
        s, ds = source_layout[places[run, 1, 0], 0], source_layout[places[run, 1, 0], 1]
        t, s, weight = t + places[run, 0, 1], s + places[run, 1, 1], weights[run]
        t_step, s_step = places[run, 0, 2], places[run, 1, 2]
        for _ in range(batch if dt + ds else 1):
            for k in range(lengths[run]):
                target[t + k * t_step] += weight * source[s + k * s_step]
            t, s = t + dt, s + ds


@_vectorized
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
    """target += weight × (z_i v_j + v_i z_j), where z is the point and v its adjoint."""
    target, z, v = spans(targets), spans(point), spans(adjoint)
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
