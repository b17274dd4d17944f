"""Products with a sparse matrix, in operations that every transform of torch can follow.

A matrix is its values (batch or 1, entries), with the rows and columns where they stand.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from optlayers._conic.standard_form import ConeData, Pattern, Point

ENTRIES_AT_ONCE = 2**18  # per-sample terms of this size stay in the cache
# A dense product is so much faster than gathering that it pays at this many places an entry.
FILL = 4
SHARED_FILL = 16


def outer(left: Tensor, right: Tensor, rows: np.ndarray, columns: np.ndarray) -> Tensor:
    """The entries of left right' at the given places, for vectors along the last axis."""
    return gather(left, rows) * gather(right, columns)


def outer_sum(
    left: Tensor, right: Tensor, rows: np.ndarray, columns: np.ndarray, shared: bool
) -> Tensor:
    """The entries of left'right for (batch, k, height) and (batch, k, width), as (batch, entries).

    If `shared`, their sum over the batch, as (1, entries), without a copy for each sample.
    """
    (batch, k, height), width = left.shape, right.shape[2]
    if shared and batch != 1:
        left, right = left.reshape(1, batch * k, height), right.reshape(1, batch * k, width)
    if height * width <= (SHARED_FILL if shared else FILL) * len(rows):
        dense = (left.transpose(1, 2) @ right).reshape(left.shape[0], height * width)
        return gather(dense, rows.astype(np.int64, copy=False) * width + columns)
    size = max(1, ENTRIES_AT_ONCE // max(1, left.shape[0] * len(rows)))
    if torch.compiler.is_compiling():  # it fuses the products with their sum
        return outer(left, right, rows, columns).sum(1)
    pairs = zip(left.split(size, 1), right.split(size, 1), strict=True)
    return reduce(torch.add, (outer(a, b, rows, columns).sum(1) for a, b in pairs))


def P_times(pattern: Pattern, P: Tensor, z: Tensor) -> Tensor:
    return _times(P, pattern.P_rows, pattern.P_columns, z, pattern.n)


def symmetric_P_times(pattern: Pattern, P: Tensor, z: Tensor) -> Tensor:
    """(P + P')z / 2, for a tangent of P, whose triangles need not agree."""
    return (P_times(pattern, P, z) + _times(P, pattern.P_columns, pattern.P_rows, z, pattern.n)) / 2


def A_times(pattern: Pattern, A: Tensor, z: Tensor) -> Tensor:
    return _times(A, pattern.A_rows, pattern.A_columns, z, pattern.m)


def A_transposed_times(pattern: Pattern, A: Tensor, z: Tensor) -> Tensor:
    return _times(A, pattern.A_columns, pattern.A_rows, z, pattern.n)


def objectives(pattern: Pattern, data: ConeData, point: Point) -> tuple[Tensor, Tensor]:
    """The primal objective x'Px/2 + q'x, and the dual one, -x'Px/2 - b'y."""
    x, y = point
    curvature = (x * P_times(pattern, data.P, x)).sum(1) / 2
    return curvature + (data.q * x).sum(1), -curvature - (data.b * y).sum(1)


def data_gradients(
    pattern: Pattern, data: ConeData, point: Point, u: Tensor, w: Tensor, wanted: Sequence[bool]
) -> tuple[Tensor | None, ...]:
    """∂P = -(ux' + xu')/2, ∂q = -u, ∂A = -(yu' + wx') and ∂b = w if wanted, shaped as the data."""
    (x, y), minus_u = point, -u
    dP = dA = None
    if wanted[0]:
        left, right = torch.stack([minus_u, x], 1) / 2, torch.stack([x, minus_u], 1)
        dP = outer_sum(left, right, pattern.P_rows, pattern.P_columns, data.P.shape[0] == 1)
    if wanted[2]:
        left, right = torch.stack([y, w], 1), torch.stack([minus_u, -x], 1)
        dA = outer_sum(left, right, pattern.A_rows, pattern.A_columns, data.A.shape[0] == 1)
    dq = _summed_like(minus_u, data.q) if wanted[1] else None
    return dP, dq, dA, _summed_like(w, data.b) if wanted[3] else None


def _summed_like(gradient: Tensor, part: Tensor) -> Tensor:
    return gradient if gradient.shape[0] == part.shape[0] else gradient.sum(0, keepdim=True)


def _times(values: Tensor, rows: np.ndarray, columns: np.ndarray, z: Tensor, height: int) -> Tensor:
    size = max(1, ENTRIES_AT_ONCE // max(1, values.shape[1]))
    if values.shape[0] == 1 and z.shape[0] > size and not torch.compiler.is_compiling():
        return torch.cat([_times(values, rows, columns, some, height) for some in z.split(size)])
    terms = values * gather(z, columns)
    return scatter_add(terms.new_zeros(1, height), rows, terms)


def gather(z: Tensor, places: Tensor | np.ndarray) -> Tensor:
    """z[..., places]. Along the last axis, this is several times faster than `index_select`."""
    index = torch.as_tensor(places, dtype=torch.int64, device=z.device)
    return z.gather(z.dim() - 1, index.expand(*z.shape[:-1], -1))


def scatter_add(base: Tensor, places: Tensor | np.ndarray, terms: Tensor) -> Tensor:
    """`base`, with each of the terms (batch, entries) added at its place."""
    index = torch.as_tensor(places, dtype=torch.int64, device=terms.device)
    return base.expand(terms.shape[0], -1).scatter_add(1, index.expand_as(terms), terms)
