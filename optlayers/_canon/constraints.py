"""CVXPY's constraints as rows of the six cones.

A rule takes the terms of a constraint's arguments and returns their multipliers, with the signs
and shapes of the constraint's `dual_variables`.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from cvxpy import constraints as cvx

from optlayers._canon.builder import Piece, ProgramBuilder
from optlayers._canon.dcp_errors import show
from optlayers._canon.terms import Shape, Terms, positions
from optlayers._canon.versions import NonPos
from optlayers._conic.cones.kinds import Kind


def triangle(shape: Shape) -> np.ndarray:
    """Where each entry of a stack of symmetric matrices stands in their upper triangles."""
    side, upper = shape[-1], np.triu_indices(shape[-1])
    within = np.zeros((side, side), np.int64)
    within[upper] = within.T[upper] = np.arange(len(upper[0]))
    return positions(shape[:-2])[..., None, None] * len(upper[0]) + within


def semidefinite(builder: ProgramBuilder, matrix: Terms) -> Terms:
    """Require the Hermitian part of a matrix, or of each of a stack, to be PSD."""
    *stack, n, _ = matrix.shape
    side = 2 * n if matrix.is_complex else n
    rows, factor = triangle((*stack, side, side)), np.where(np.eye(side), 1, math.sqrt(0.5))
    sides = [side] * math.prod(stack) if side else []
    if not matrix.is_complex:
        return builder.place(Kind.SEMIDEFINITE, [Piece(matrix, rows, factor)], sides)[0]
    # R + iS is PSD exactly when [[R, -S], [S, R]] is.
    top, bottom = slice(n), slice(n, side)
    corners = [
        (matrix.real, top, top),
        (matrix.real, bottom, bottom),
        (matrix.imag, bottom, top),
        (-matrix.imag, top, bottom),
    ]
    pieces = [Piece(part, rows[..., i, j], factor[i, j]) for part, i, j in corners]
    first, second, below, above = builder.place(Kind.SEMIDEFINITE, pieces, sides)
    return first + second + (below - above).scaled(1j)


def second_order(builder: ProgramBuilder, t: Terms, x: Terms) -> list[Terms]:
    """Require ‖x[i]‖ <= t[i] for each row i of x."""
    parts = [x.real, x.imag] if x.is_complex else [x]
    count, width = x.shape
    rows = positions((count, 1 + len(parts) * width))
    blocks = np.split(rows[:, 1:], len(parts), axis=1)
    pieces = [Piece(t, rows[:, 0]), *map(Piece, parts, blocks)]
    bound, real, *imag = builder.place(Kind.SECOND_ORDER, pieces, [rows.shape[1]] * count)
    return [bound, real + imag[0].scaled(1j) if imag else real]


def _second_order(builder: ProgramBuilder, cone: Any, t: Terms, x: Terms) -> list[Terms]:
    if len(x.shape) < 2:
        return second_order(builder, t, x.reshape((1, x.size)))
    axes = (1, 0) if cone.axis == 0 else (0, 1)
    bound, vectors = second_order(builder, t, x.transpose(axes))
    return [bound, vectors.transpose(axes)]


def _triples(
    builder: ProgramBuilder, kind: Kind, arguments: tuple[Terms, ...], cones: Any
) -> list[Terms]:
    rows = positions((arguments[0].size, 3))
    return builder.place(kind, list(map(Piece, arguments, rows.T)), cones)


def _exponents(cone: Any) -> np.ndarray:
    if cone.alpha.parameters():
        raise ValueError(
            f"The exponent of {show(cone)} is a parameter. It sets the shape of the cone, which "
            "all samples share: make it a constant, and build one layer for each exponent."
        )
    return np.asarray(cone.alpha.value, float)


def _power(builder: ProgramBuilder, cone: Any, *arguments: Terms) -> list[Terms]:
    return _triples(builder, Kind.POWER, arguments, _exponents(cone).ravel().tolist())


def _power_tree(builder: ProgramBuilder, w: Terms, z: Terms, alpha: np.ndarray) -> list[Terms]:
    """Require |z[j]| <= ∏ w[i, j]^alpha[i, j], by merging the rows of w in pairs."""
    at = positions(w.shape)
    pairs = len(at) // 2
    first, second, odd = slice(pairs), slice(pairs, 2 * pairs), slice(2 * pairs, None)
    joint = alpha[first] + alpha[second]
    means = z if len(at) == 2 else builder.unknowns(joint.shape)
    arguments = (w.take(at[first]), w.take(at[second]), means)
    *ratios, dual = _triples(
        builder, Kind.POWER, arguments, (alpha[first] / joint).ravel().tolist()
    )
    places = [at[first], at[second]]
    if len(at) > 2:
        weights = np.vstack([joint, alpha[odd]])
        last = w.take(at[odd])
        merged = means.reshape(weights.shape) + last.move(weights.shape, last.entry + joint.size)
        above, dual = _power_tree(builder, merged, z, weights)
        ratios.append(above.take(positions(weights.shape)[pairs:]))
        places.append(at[odd])
    moved = [s.move(w.shape, p.ravel()[s.entry]) for s, p in zip(ratios, places, strict=True)]
    return [Terms.total(w.shape, moved), dual]


def _power_nd(builder: ProgramBuilder, cone: Any, w: Terms, z: Terms) -> list[Terms]:
    shape = w.shape if len(w.shape) == 2 else (w.size, 1)
    axes = (0, 1) if cone.axis == 0 else (1, 0)
    alpha = _exponents(cone).reshape(shape).transpose(axes)
    if len(alpha) == 1:
        return second_order(builder, w, z.reshape((1, 1)))
    factors, bound = _power_tree(builder, w.reshape(shape).transpose(axes), z, alpha)
    return [factors.transpose(axes), bound]


def _difference(kind: Kind) -> Callable[..., list[Terms]]:
    def rule(builder: ProgramBuilder, constraint: Any, left: Terms, right: Terms) -> list[Terms]:
        shape = constraint.shape
        return [builder.require(kind, right.broadcast(shape) - left.broadcast(shape))]

    return rule


CONSTRAINTS: dict[type, Callable[..., list[Terms]]] = {
    cvx.Equality: _difference(Kind.ZERO),
    cvx.Inequality: _difference(Kind.NONNEGATIVE),
    cvx.Zero: lambda builder, _, x: [builder.require(Kind.ZERO, -x)],
    NonPos: lambda builder, _, x: [builder.require(Kind.NONNEGATIVE, -x)],
    cvx.NonNeg: lambda builder, _, x: [builder.require(Kind.NONNEGATIVE, x)],
    cvx.SOC: _second_order,
    cvx.PSD: lambda builder, _, x: [semidefinite(builder, x)],
    cvx.ExpCone: lambda builder, _, *xs: _triples(builder, Kind.EXPONENTIAL, xs, [3] * xs[0].size),
    cvx.PowCone3D: _power,
    cvx.PowConeND: _power_nd,
}
