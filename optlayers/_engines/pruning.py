"""Drops the entries of P and A that are zero throughout a batch, where those are most of a row.

An identity or a band that is passed for a dense parameter then costs a look at each entry, and
beyond that only its nonzeros. The answer and the gradient's system are the same without them.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Generic, TypeVar

import numpy as np

from optlayers._conic.standard_form import Pattern
from optlayers._engines.base import Arrays

Solver = TypeVar("Solver")

SPARSE_ROW = 8  # with fewer places than this for each nonzero, dense arithmetic is as fast
# Analysing a pattern with much fill costs many dense solves, and each call may bring a new one. So
# the sparse rows must have, in the mean, few nonzeros each or few of their places filled.
FEW_NONZEROS, LOW_DENSITY = 8, 0.025
WORTH_ANALYSING = 20_000  # zeros in a batch; a new pattern costs about as much as solving with them
REMEMBERED = 4  # patterns


class Pruner(Generic[Solver]):
    """Keeps a solver for each of the last few patterns. What it finds depends on the data alone.

    Attributes:
        smallest_batch: With fewer samples than this, nothing is ever dropped.
    """

    def __init__(self, pattern: Pattern, make_solver: Callable[[Pattern], Solver]) -> None:
        self._pattern, self._make_solver = pattern, make_solver
        self._entries = len(pattern.P_rows) + len(pattern.A_rows)
        self._pruned = lru_cache(REMEMBERED)(self._prune)
        has_long_rows = self._entries > SPARSE_ROW * (pattern.n + pattern.m) / 2
        self.smallest_batch = WORTH_ANALYSING / self._entries if has_long_rows else np.inf

    def find(self, data: Arrays, batch: int) -> tuple[Solver, Arrays] | None:
        """A solver for a smaller pattern, and P, q, A and b for it, if that pays."""
        if batch < self.smallest_batch:
            return None
        P, q, A, b = data
        # One sample is enough to turn most batches away.
        for samples in (1, None) if max(len(P), len(A)) > 1 else (1,):
            used = np.concatenate([_is_used(P[:samples]), _is_used(A[:samples])])
            zeros = self._entries - np.count_nonzero(used)
            if 3 * zeros < self._entries or zeros * batch < WORTH_ANALYSING:
                return None
        if (pruned := self._pruned(np.packbits(used).tobytes())) is None:
            return None
        solver, in_P, in_A = pruned
        return solver, (P.take(in_P, 1), q, A.take(in_A, 1), b)

    def _prune(self, bits: bytes) -> tuple[Solver, np.ndarray, np.ndarray] | None:
        pattern = self._pattern
        used = np.unpackbits(np.frombuffer(bits, np.uint8), count=self._entries).view(bool)
        in_P, in_A = np.split(used, [len(pattern.P_rows)])
        in_P, in_A = _kept(in_P, pattern.P_rows), _kept(in_A, pattern.A_rows)
        in_P |= in_P[self._mirror]
        in_A[pattern.rotated_entries] = in_A[pattern.rotated_entries].any(0)
        in_P, in_A = np.flatnonzero(in_P), np.flatnonzero(in_A)
        if 3 * (len(in_P) + len(in_A)) > 2 * self._entries:
            return None
        smaller = replace(
            pattern,
            P_rows=pattern.P_rows[in_P],
            P_columns=pattern.P_columns[in_P],
            A_rows=pattern.A_rows[in_A],
            A_columns=pattern.A_columns[in_A],
        )
        return self._make_solver(smaller), in_P, in_A

    @cached_property
    def _mirror(self) -> np.ndarray:
        """For each entry of P, the one across the diagonal."""
        rows, columns = self._pattern.P_rows, self._pattern.P_columns
        mirror = np.empty(len(rows), np.intp)
        mirror[np.lexsort((rows, columns))] = np.lexsort((columns, rows))
        return mirror


def _is_used(values: np.ndarray) -> np.ndarray:
    """Which entries are not zero in some sample. NaN is not zero."""
    return values[0] != 0 if len(values) == 1 else (values != 0).any(0)


def _kept(used: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The entries that are used, and the whole of each row that is not sparse."""
    places = np.bincount(rows)
    nonzeros = np.bincount(rows[used], minlength=len(places))
    is_sparse = (SPARSE_ROW * nonzeros <= places) & (places > 0)
    allowed = np.maximum(FEW_NONZEROS, LOW_DENSITY * places[is_sparse])
    if nonzeros[is_sparse].sum() > allowed.sum():
        return np.ones_like(used)
    return used | ~is_sparse[rows]
