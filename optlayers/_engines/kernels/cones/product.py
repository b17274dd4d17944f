"""The product of all the cones of a program: its projection, and functions of the Jacobian."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from optlayers._engines.kernels.cones import (
    exponential,
    power,
    rank_two,
    second_order,
    semidefinite,
)
from optlayers._engines.kernels.linalg import dense
from optlayers._engines.kernels.linalg.vectors import copy, fill
from optlayers._engines.kernels.simd.compiler import has, inline, kernel, kernel_if
from optlayers._engines.kernels.simd.lanes import like, maximum, where
from optlayers._engines.kernels.simd.spans import Arena, Indices, Numbers, Span, take

NAMES = "second_order", "semidefinite", "exponential", "power"
SECOND_ORDER, SEMIDEFINITE, EXPONENTIAL, POWER = range(len(NAMES))
LARGEST_DENSE_CONE = 5  # a larger second-order cone has fewer entries as two extra columns


class Layout(NamedTuple):
    """Where each cone lives. The arrays cover the curved cones, which follow the linear rows."""

    zero: int
    linear: int
    widest: int  # the side of the largest semidefinite cone
    kinds: Indices
    sides: Indices
    exponents: Numbers
    rows: Indices  # cone c has rows[c] to rows[c + 1]; `squares` and `couplings` likewise
    squares: Indices
    couplings: Indices
    curved: bool | None  # None, unlike False, has its own type, which spares their compilation


curved_kernel = kernel_if(has("curved"))


class Operator(NamedTuple):
    """A symmetric operator on the rows that acts cone by cone, as its spectrum and its bases."""

    spectrum: Span
    u: Span
    w: Span
    bases: Span
    guesses: Span
    work: Span


class Blocks(NamedTuple):
    """An operator as the entries of a block-diagonal matrix.

    If there is room for `bases`, a semidefinite cone has those and its spectrum instead.
    """

    diagonal: Span
    coupling: Span
    bases: Span
    duals: Span  # the transposed inverses of the bases
    work: Span
    orthogonal: bool  # whether the bases must be


def lay_out(zero: int, nonnegative: int, curved: Sequence[tuple[str, float, int]]) -> Layout:
    """The layout, from each curved cone's name, its size, side or exponent, and its rows."""
    kinds = np.array([NAMES.index(name) for name, _, _ in curved], np.int64)
    members = np.array([member for _, member, _ in curved], float)
    sizes = np.array([rows for _, _, rows in curved], np.int64)
    sides = np.where(kinds == SEMIDEFINITE, members, 0).astype(np.int64)
    exponents = np.where(kinds == POWER, members, 0)
    expanded = (kinds == SECOND_ORDER) & (sizes > LARGEST_DENSE_CONE)
    couplings = np.where(expanded, 2 * sizes, sizes * (sizes - 1) // 2)
    rows, squares, couplings = (np.append(0, np.cumsum(a)) for a in (sizes, sides**2, couplings))
    linear, widest = int(zero + nonnegative), int(sides.max(initial=0))
    arrays = kinds, sides, exponents, linear + rows, squares, couplings
    return Layout(int(zero), linear, widest, *arrays, True if curved else None)


def in_eigenbases(cones: Layout) -> Layout:
    """The layout in which the semidefinite cones have no entries of H off its diagonal."""
    counts = np.where(cones.kinds == SEMIDEFINITE, 0, np.diff(cones.couplings))
    return cones._replace(couplings=np.append(0, np.cumsum(counts)))


@inline
def part(offsets: Indices, c: int) -> slice:
    return slice(offsets[c], offsets[c + 1])


@inline
def select(cones: Layout, first: int, last: int) -> Layout:
    """A range of the curved cones, each in its old place."""
    return Layout(
        cones.zero,
        cones.linear,
        cones.widest,
        cones.kinds[first:last],
        cones.sides[first:],
        cones.exponents[first:],
        cones.rows[first:],
        cones.squares[first:],
        cones.couplings[first:],
        cones.curved,
    )


@curved_kernel
def reset(cones: Layout, bases: Span, guesses: Span) -> None:
    """Let the next projection start cold."""
    fill(guesses, 0.0)
    for c in range(len(cones.kinds)):
        dense.set_identity(cones.sides[c], bases[part(cones.squares, c)])


@kernel
def new_operator(cones: Layout, arena: Arena) -> Operator:
    count = len(cones.kinds)
    m = cones.rows[count]
    bases, guesses = take(arena, cones.squares[count]), take(arena, count)
    reset(cones, bases, guesses)
    work = take(arena, semidefinite.SQUARES * cones.widest * cones.widest)
    return Operator(take(arena, m), take(arena, m), take(arena, m), bases, guesses, work)


@curved_kernel
def project_curved(cones: Layout, v: Span, out: Span, D: Operator, spectrum: Span) -> None:
    """Π on the curved cones, and D's eigenvalues unless `spectrum` is empty. out may be v."""
    for c in range(len(cones.kinds)):
        kind, at = cones.kinds[c], part(cones.rows, c)
        values = spectrum[at] if len(spectrum) else spectrum
        if kind == SECOND_ORDER:
            second_order.project(v[at], out[at], values, D.u[at], D.w[at])
        elif kind == SEMIDEFINITE:
            basis = D.bases[part(cones.squares, c)]
            semidefinite.project(cones.sides[c], v[at], out[at], values, basis, D.work)
        elif kind == EXPONENTIAL:
            exponential.project(v[at], out[at], values, D.u[at], D.w[at], D.guesses[c:])
        else:
            alpha = cones.exponents[c]
            power.project(alpha, v[at], out[at], values, D.u[at], D.w[at], D.guesses[c:])


@inline
def project(cones: Layout, v: Span, out: Span, D: Operator) -> None:
    """out = Π(v), the projection onto the dual cone, and D its Jacobian. out may be v."""
    for i in range(cones.zero):
        D.spectrum[i], out[i] = like(v, 1.0), v[i]
    for i in range(cones.zero, cones.linear):
        D.spectrum[i], out[i] = where(v[i] > 0.0, 1.0, 0.0), maximum(0.0, v[i])
    project_curved(cones, v, out, D, D.spectrum)


@kernel
def apply(cones: Layout, D: Operator, spectrum: Span, v: Span, out: Span) -> None:
    """out = Mv, for the M with D's bases and this spectrum. out may be v."""
    for i in range(cones.linear):
        out[i] = spectrum[i] * v[i]
    _apply_curved(cones, D, spectrum, v, out)


@curved_kernel
def _apply_curved(cones: Layout, D: Operator, spectrum: Span, v: Span, out: Span) -> None:
    for c in range(len(cones.kinds)):
        at = part(cones.rows, c)
        if cones.kinds[c] == SEMIDEFINITE:
            basis = D.bases[part(cones.squares, c)]
            semidefinite.apply(cones.sides[c], spectrum[at], basis, v[at], out[at], D.work)
        else:
            rank_two.apply(rank_two.eigenvalues(spectrum[at]), D.u[at], D.w[at], v[at], out[at])


@kernel
def write_blocks(cones: Layout, D: Operator, spectrum: Span, count: int, H: Blocks) -> None:
    """Write that M's entries, for the linear rows and the first `count` curved cones."""
    for i in range(cones.linear):
        H.diagonal[i] = spectrum[i]
    _write_curved(cones, D, spectrum, count, H)


@curved_kernel
def _write_curved(cones: Layout, D: Operator, spectrum: Span, count: int, H: Blocks) -> None:
    copy(H.bases, D.bases)
    copy(H.duals, D.bases)
    for c in range(count):
        at = part(cones.rows, c)
        diagonal, coupling = H.diagonal[at], H.coupling[part(cones.couplings, c)]
        if cones.kinds[c] == SEMIDEFINITE and len(H.bases):
            copy(diagonal, spectrum[at])
        elif cones.kinds[c] == SEMIDEFINITE:
            basis = D.bases[part(cones.squares, c)]
            semidefinite.write_block(
                cones.sides[c], spectrum[at], basis, diagonal, coupling, D.work
            )
        else:
            values = rank_two.eigenvalues(spectrum[at])
            rank_two.write_block(values, D.u[at], D.w[at], diagonal, coupling)


@curved_kernel
def pool_max(cones: Layout, v: Span) -> None:
    """Give every row of a curved cone the largest value among them."""
    for c in range(len(cones.kinds)):
        rows, value = v[part(cones.rows, c)], like(v, 0.0)
        for i in range(len(rows)):
            value = maximum(rows[i], value)
        for i in range(len(rows)):
            rows[i] = value


@curved_kernel
def pool_sum(cones: Layout, v: Span) -> None:
    """Give every row of a curved cone the sum over them."""
    for c in range(len(cones.kinds)):
        rows, value = v[part(cones.rows, c)], like(v, 0.0)
        for i in range(len(rows)):
            value += rows[i]
        for i in range(len(rows)):
            rows[i] = value
