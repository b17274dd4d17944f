"""Products with a sparse matrix, in operations that every transform of torch can follow.

A matrix is its values (batch or 1, entries), with the rows and columns where they stand.
"""

import numpy as np
import torch
from torch import Tensor

from optlayers.standard_form import Pattern

ENTRIES_AT_ONCE = 2**18  # per-sample terms of this size stay in the cache


def outer(left: Tensor, right: Tensor, rows: np.ndarray, columns: np.ndarray) -> Tensor:
    """The entries of left right' at the given places."""
    return _take(left, rows) * _take(right, columns)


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
    return z.index_select(1, torch.as_tensor(places, device=z.device))
