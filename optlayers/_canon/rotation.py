"""Finds the second-order cones that CVXPY wrote as (u + v, u - v, w), and stores u and v apart."""

import math
from dataclasses import replace

import numpy as np

from optlayers._canon.assembly import Assembly
from optlayers._canon.terms import Terms
from optlayers._conic.standard_form import entries_in


def _rotate(terms: Terms, pairs: np.ndarray) -> Terms:
    """Each pair of entries (a, b) as (a + b, a - b)/√2."""
    partners, signs = np.arange(terms.size), np.zeros(terms.size)
    partners[pairs], signs[pairs] = pairs[::-1], [[1], [-1]]
    paired = signs[terms.entry] != 0
    moved = terms.where(paired).scaled(math.sqrt(0.5))
    across = moved.move(terms.shape, partners[moved.entry])
    return Terms.total(
        terms.shape, [terms.where(~paired), moved.scaled(signs[moved.entry]), across]
    )


def _counts(rows: np.ndarray, m: int) -> np.ndarray:
    return np.bincount(rows, minlength=m + 1)


def rotate_cones(assembly: Assembly, returned_rows: np.ndarray) -> Assembly:
    """Rotate each cone in which that cancels terms, unless its multipliers are outputs."""
    pattern, cones = assembly.pattern, assembly.pattern.cones
    if not cones.second_order:
        return assembly
    m, rows, columns = pattern.m, pattern.A_rows, pattern.A_columns
    first = cones.starts[: len(cones.second_order)]
    near = np.flatnonzero(np.isin(rows, [first, first + 1]))
    keys = rows[near].astype(np.int64) * pattern.n + columns[near]
    lengths, matched = (
        _counts(rows[near], m),
        _counts(rows[near][np.isin(keys + pattern.n, keys)], m),
    )
    alike = (lengths[first] == matched[first]) & (lengths[first + 1] == matched[first])
    hidden = ~np.isin(first, returned_rows) & ~np.isin(first + 1, returned_rows)
    candidates = np.flatnonzero(alike & hidden & (np.array(cones.second_order) > 2))

    def rotated(chosen: np.ndarray) -> tuple[Terms, Terms]:
        pairs = first[chosen] + np.arange(2)[:, None]
        return _rotate(assembly.A, entries_in(pairs, rows, columns)), _rotate(assembly.b, pairs)

    def term_counts(A: Terms, b: Terms) -> np.ndarray:
        counts = _counts(rows[A.entry], m) + _counts(b.entry, m)
        return counts[first[candidates]] + counts[first[candidates] + 1]

    if len(candidates):
        fewer = term_counts(*rotated(candidates)) < term_counts(assembly.A, assembly.b)
        candidates = candidates[fewer]
    if not len(candidates):
        return assembly
    A, b = rotated(candidates)
    pattern = replace(pattern, cones=replace(cones, rotated=tuple(candidates.tolist())))
    return assembly._replace(pattern=pattern, A=A, b=b)
