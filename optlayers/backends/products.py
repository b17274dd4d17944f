"""Products with a sparse matrix, in operations that every transform of torch can follow.

A matrix is its values (batch or 1, entries), with the rows and columns where they stand.
"""

from functools import reduce

import numpy as np
import torch
from torch import Tensor

from optlayers.standard_form import Pattern

ENTRIES_AT_ONCE = 2**18  # per-sample terms of this size stay in the cache
# A dense product is so much faster than gathering that it pays at this many places an entry.
FILL = 4
SHARED_FILL = 16


def outer(left: Tensor, right: Tensor, rows: np.ndarray, columns: np.ndarray) -> Tensor:
    """The entries of left right' at the given places, for vectors along the last axis."""
    return _take(left, rows) * _take(right, columns)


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
        return _take(dense, rows.astype(np.int64, copy=False) * width + columns)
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


def _times(values: Tensor, rows: np.ndarray, columns: np.ndarray, z: Tensor, height: int) -> Tensor:
    size = max(1, ENTRIES_AT_ONCE // max(1, values.shape[1]))
    if values.shape[0] == 1 and z.shape[0] > size and not torch.compiler.is_compiling():
        return torch.cat([_times(values, rows, columns, some, height) for some in z.split(size)])
    terms = values * _take(z, columns)
    zeros = terms.new_zeros(terms.shape[0], height)
    return zeros.index_add(1, torch.as_tensor(rows, device=z.device), terms)


def _take(z: Tensor, places: np.ndarray) -> Tensor:
    # Along the last axis, this is several times faster than `index_select`.
    index = torch.as_tensor(places, dtype=torch.int64, device=z.device)
    return z.gather(z.dim() - 1, index.expand(*z.shape[:-1], -1))
