"""Products: of an array and a coefficient, of two parameters, and of an array with itself."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch

from optlayers._canon.builder import ProgramBuilder
from optlayers._canon.ordering import Selection, distinct, matches, pick, sort
from optlayers._canon.terms import PAIR, Shape, Terms

Split = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Pairing(NamedTuple):
    """Which entries of two arrays are multiplied, and where their product is added.

    Each side splits an entry's position into a key and an offset. Entries with equal keys meet,
    at the sum of their offsets.
    """

    shape: Shape
    left: Split
    right: Split


def _entrywise(shape: Shape) -> Pairing:
    return Pairing(shape, lambda e: (e, e), lambda e: (e, 0 * e))


def _outer(shape: Shape) -> Pairing:
    return Pairing(shape, lambda e: (0 * e, e), lambda e: (0 * e, e))


def _meet(left_key: np.ndarray, right_key: np.ndarray) -> tuple[Selection, np.ndarray]:
    """All (i, j) with left_key[i] == right_key[j]."""
    order = sort(right_key)[0]
    i, j = matches(left_key, right_key[order])
    return i, j if isinstance(order, slice) else order[j]


def _expand(left: Terms, right: Terms, pairing: Pairing) -> Terms:
    """Multiply out two arrays, of which at most one has sources."""
    left_key, left_offset = pairing.left(left.entry)
    right_key, right_offset = pairing.right(right.entry)
    # Where the shorter side's terms all differ, as a variable's do, no products need adding up.
    i: Selection
    j: Selection
    if len(right) <= len(left) and sort(right_offset, right.unknown, right.source)[1].all():
        i, j = _meet(left_key, right_key)
        weight = pick(left.weight, i) * pick(right.weight, j)
    elif len(left) < len(right) and sort(left_offset, left.unknown, left.source)[1].all():
        j, i = _meet(right_key, left_key)
        weight = pick(left.weight, i) * pick(right.weight, j)
    else:
        keys, inner = distinct(np.concatenate([left_key, right_key]))
        left_first, row = distinct(left_offset, left.unknown, left.source)
        right_first, column = distinct(right_offset, right.unknown, right.source)
        L = sp.csr_array((left.weight, (row, inner[: len(left)])), (len(left_first), len(keys)))
        R = sp.csr_array(
            (right.weight, (inner[len(left) :], column)), (len(keys), len(right_first))
        )
        product = (L @ R).tocoo()
        i, j, weight = left_first[product.row], right_first[product.col], product.data
    entry = left_offset[i] + right_offset[j]
    source = left.source[i] if left.has_sources else right.source[j]
    unknown = left.unknown[i] if left.has_unknowns else right.unknown[j]
    if left.has_unknowns and right.has_unknowns:
        low, high = np.sort([unknown, right.unknown[j]], axis=0)
        unknown = low * PAIR + high
    return Terms.of(pairing.shape, entry, unknown, source, weight)


def _coefficients(terms: Terms) -> tuple[Terms, Terms]:
    """One term for each unknown of each entry, and the vector of their coefficients."""
    first, rank = distinct(terms.entry, terms.unknown)
    return terms.where(first), Terms.of(first.shape, rank, 0, terms.source, terms.weight)


def _multiply_in_torch(
    builder: ProgramBuilder, left: Terms, right: Terms, pairing: Pairing
) -> Terms:
    """Multiply out two arrays with a new source for each pair of coefficients that meet."""
    (left, left_values), (right, right_values) = _coefficients(left), _coefficients(right)
    left_key, left_offset = pairing.left(left.entry)
    right_key, right_offset = pairing.right(right.entry)
    chosen, j = _meet(left_key, right_key)
    i = np.arange(len(left))[chosen]
    new = builder.sources.compute(torch.mul, [left_values.take(i), right_values.take(j)], i.shape)
    i, j = i[new.entry], j[new.entry]
    entry, unknown = left_offset[i] + right_offset[j], left.unknown[i] + right.unknown[j]
    return Terms.of(pairing.shape, entry, unknown, new.source, new.weight)


def _product(builder: ProgramBuilder, left: Terms, right: Terms, pairing: Pairing) -> Terms:
    """A product in which at most one side has unknowns."""
    if (left.has_sources and right.has_sources) or (left.has_unknowns and right.has_unknowns):
        left, right = map(builder.dense_rows.spell_out, (left, right))
    if not (left.has_sources and right.has_sources):
        return _expand(left, right, pairing)
    if left.has_unknowns:
        return _product(builder, right, left, Pairing(pairing.shape, pairing.right, pairing.left))
    # Kept apart, the plain unknowns get coefficients that are shared whenever `left` is.
    plain = (right.unknown != 0) & (right.source == 0)
    computed = _multiply_in_torch(builder, left, right.where(~plain), pairing)
    return _expand(left, right.where(plain), pairing) + computed


def multiply(builder: ProgramBuilder, left: Terms, right: Terms) -> Terms:
    shape = np.broadcast_shapes(left.shape, right.shape)
    if left.size == 1 or right.size == 1:
        return _product(builder, left, right, _outer(shape))
    return _product(builder, left.broadcast(shape), right.broadcast(shape), _entrywise(shape))


def convolve(builder: ProgramBuilder, left: Terms, right: Terms) -> Terms:
    return _product(builder, left, right, _outer((left.size + right.size - 1,)))


def kron(builder: ProgramBuilder, left: Terms, right: Terms) -> Terms:
    (m, n), (p, q) = left.shape, right.shape
    pairing = Pairing(
        (m * p, n * q),
        lambda e: (0 * e, e // n * p * n * q + e % n * q),
        lambda e: (0 * e, e // q * n * q + e % q),
    )
    return _product(builder, left, right, pairing)


def matmul(builder: ProgramBuilder, left: Terms, right: Terms) -> Terms:
    if not left.shape or not right.shape:
        return multiply(builder, left, right)
    *left_batch, m, k = left.shape if len(left.shape) > 1 else (1, *left.shape)
    *right_batch, _, n = right.shape if len(right.shape) > 1 else (*right.shape, 1)
    batch = np.broadcast_shapes(tuple(left_batch), tuple(right_batch))
    left = left.reshape((*left_batch, m, k)).broadcast((*batch, m, k))
    right = right.reshape((*right_batch, k, n)).broadcast((*batch, k, n))
    shape = (*batch, m, n)
    if not batch and (rows := builder.dense_rows.matmul(left, right)) is not None:
        return rows
    if left.has_sources and right.has_sources:
        # Multiplied out, two dense matrices of parameters would take m × k × n new sources.
        if all(_is_dense_coefficient(side) for side in (left, right)):
            return builder.sources.compute(_matmul, [left, right], shape)
        left, right = (
            builder.auxiliary_variable(side) if _is_linear(side) else side for side in (left, right)
        )
    pairing = Pairing(
        shape,
        lambda e: (e // (m * k) * k + e % k, e // k * n),
        lambda e: (e // n, e % n),
    )
    return _product(builder, left, right, pairing)


def _matmul(left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
    dtype = torch.promote_types(left.dtype, right.dtype)
    return left.to(dtype) @ right.to(dtype)


def _is_dense_coefficient(terms: Terms) -> bool:
    return not terms.has_unknowns and 4 * len(terms.occupied) > terms.size


def _is_linear(terms: Terms) -> bool:
    return 0 < terms.unknown.max(initial=0) < PAIR


def _is_separable(terms: Terms) -> bool:
    """Whether every entry has at most one unknown, with a constant coefficient."""
    is_linear = terms.unknown != 0
    return not terms.source.any(where=is_linear) and bool(np.diff(terms.entry[is_linear]).all())


def square(builder: ProgramBuilder, terms: Terms) -> Terms:
    """The squared magnitude of each entry, such that P stays diagonal.

    (x - p)² is multiplied out, which spares the solver an unknown and a row for each entry.
    """
    if terms.is_complex:
        return square(builder, terms.real) + square(builder, terms.imag)
    if not _is_separable(terms):
        terms = builder.auxiliary_variable(terms)
    linear, offset = terms.where(terms.unknown != 0), terms.where(terms.unknown == 0)
    pairing = _entrywise(terms.shape)
    varying = _expand(linear, linear + offset.scaled(2), pairing)
    return varying + _product(builder, offset, offset, pairing)


def quadratic_form(builder: ProgramBuilder, x: Terms, matrix: Terms) -> Terms:
    """x*Mx, with no more entries in P than M has."""
    x = x.reshape((x.size,))
    if not (x.unknown.all() and _is_separable(x.real) and _is_separable(x.imag)):
        x = builder.auxiliary_variable(x)
    return matmul(builder, x.conj(), matmul(builder, matrix, x)).real
