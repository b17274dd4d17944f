"""The product of a large dense parameter and a variable, with one term for each of its rows.

Spelled out, Mx has a term for every entry of M, and each step of the lowering copies them all. Here
a *wide* unknown stands for the whole of x, and the term (entry, wide unknown, s, weight) for

    weight × Σ_j x_j × source[s + j × step].

Such terms can be scaled, moved and added like any others, and are spelled out at the end.
"""

from typing import NamedTuple

import numpy as np

from optlayers._canon.ordering import is_range
from optlayers._canon.terms import PAIR, Terms

WIDE = PAIR // 2  # the number of the first wide unknown
LARGE = 4096  # entries; a smaller matrix is spelled out at once


class _Grid(NamedTuple):
    """A matrix whose entry (i, j) is weight × source[first + i × down + j × across]."""

    first: int
    down: int
    across: int
    weight: complex


def _as_grid(matrix: Terms) -> _Grid | None:
    if len(matrix) != matrix.size or matrix.size < LARGE or matrix.has_unknowns:
        return None
    sources, weight = matrix.source.reshape(matrix.shape), matrix.weight[0]
    if not (is_range(matrix.entry) and sources.all() and (matrix.weight == weight).all()):
        return None
    down, across = np.diff(sources[:, 0]), np.diff(sources[0])
    if (down != down[:1]).any() or (across != across[:1]).any():
        return None
    if (sources != sources[:, :1] + (sources[0] - sources[0, 0])).any():
        return None
    return _Grid(int(sources[0, 0]), int(down[:1].sum()), int(across[:1].sum()), weight)


def _is_variable(terms: Terms) -> bool:
    """Whether each entry is a real multiple of one unknown."""
    is_full = len(terms) == terms.size and is_range(terms.entry)
    is_linear = terms.unknown.all() and terms.unknown.max(initial=0) < WIDE
    return bool(is_full and is_linear and not terms.has_sources and not terms.is_complex)


class _Wide(NamedTuple):
    unknowns: np.ndarray
    weights: np.ndarray
    step: int


class DenseRows:
    """The wide unknowns of a program."""

    def __init__(self) -> None:
        self._wide: list[_Wide] = []

    def matmul(self, left: Terms, right: Terms) -> Terms | None:
        """left @ right for two matrices, if one is a large dense parameter and one a variable."""
        (m, k), (_, n) = left.shape, right.shape
        if left.has_sources and _is_variable(right) and (grid := _as_grid(left)):
            columns = zip(right.unknown.reshape(k, n).T, right.weight.reshape(k, n).T, strict=True)
            unknown = self._number([_Wide(*column, grid.across) for column in columns])
            source = grid.first + grid.down * np.arange(m)[:, None]
        elif right.has_sources and _is_variable(left) and (grid := _as_grid(right)):
            rows = zip(left.unknown.reshape(m, k), left.weight.reshape(m, k), strict=True)
            unknown = self._number([_Wide(*row, grid.down) for row in rows])[:, None]
            source = grid.first + grid.across * np.arange(n)
        else:
            return None
        return Terms.of((m, n), np.arange(m * n).reshape(m, n), unknown, source, grid.weight)

    def spell_out(self, terms: Terms) -> Terms:
        """The same array, without wide unknowns."""
        parts = self.parts(terms)
        return Terms.total(terms.shape, parts) if len(parts) > 1 else terms

    def parts(self, terms: Terms) -> list[Terms]:
        """Arrays without wide unknowns, which add up to the given one."""
        is_wide = (terms.unknown >= WIDE) & (terms.unknown < PAIR)
        if not is_wide.any():
            return [terms]
        parts, wide = [terms.where(~is_wide)], terms.where(is_wide)
        order = np.argsort(wide.unknown, kind="stable")
        numbers, firsts = np.unique(wide.unknown[order], return_index=True)
        for number, chosen in zip(numbers, np.split(order, firsts[1:]), strict=True):
            (unknowns, weights, step), own = self._wide[number - WIDE], wide.where(chosen)
            sources = own.source[:, None] + step * np.arange(len(unknowns))
            weights = own.weight[:, None] * weights
            parts.append(Terms.of(terms.shape, own.entry[:, None], unknowns, sources, weights))
        return parts

    def _number(self, new: list[_Wide]) -> np.ndarray:
        self._wide += new
        return WIDE + np.arange(len(self._wide) - len(new), len(self._wide))
