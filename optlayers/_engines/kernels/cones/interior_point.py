"""What an interior-point method needs of the product cone, for s in K and y in its dual."""

import math
from typing import NamedTuple

from optlayers._engines.kernels.cones import (
    exponential,
    nonsymmetric,
    product,
    second_order,
    semidefinite,
)
from optlayers._engines.kernels.cones.product import (
    EXPONENTIAL,
    SECOND_ORDER,
    SEMIDEFINITE,
    Blocks,
    Layout,
    Operator,
    curved_kernel,
    part,
)
from optlayers._engines.kernels.linalg.vectors import copy, fill
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.lanes import Lanes, like, maximum, minimum
from optlayers._engines.kernels.simd.spans import Span


class Pair(NamedTuple):
    s: Span
    y: Span


class ConeScaling(NamedTuple):
    """The H with Hy = s. A semidefinite cone keeps its scaled eigenvalues in `H.u`."""

    H: Operator
    dual_bases: Span
    length: Span  # one value: the longest step so far


@kernel
def unit_initialization(cones: Layout, e: Span) -> int:
    """Write the point that lies central in both K and its dual, and return e'e."""
    fill(e, 0.0)
    fill(e[cones.zero : cones.linear], 1.0)
    _write_centres(cones, e)
    degree = cones.linear - cones.zero
    for c in range(len(cones.kinds)):
        kind = cones.kinds[c]
        degree += 1 if kind == SECOND_ORDER else cones.sides[c] if kind == SEMIDEFINITE else 3
    return degree


@curved_kernel
def _write_centres(cones: Layout, e: Span) -> None:
    for c in range(len(cones.kinds)):
        kind, rows, side = cones.kinds[c], e[part(cones.rows, c)], cones.sides[c]
        if kind == SECOND_ORDER:
            rows[0] = 1.0
        elif kind == SEMIDEFINITE:
            for i in range(side):
                rows[i * side - i * (i - 1) // 2] = 1.0
        elif kind == EXPONENTIAL:
            rows[0], rows[1], rows[2] = exponential.CENTRE
        else:
            rows[0], rows[1] = math.sqrt(1 + cones.exponents[c]), math.sqrt(2 - cones.exponents[c])


@inline
def _bases(cones: Layout, scaling: ConeScaling, c: int) -> tuple[Span, Span]:
    at = part(cones.squares, c)
    return scaling.H.bases[at], scaling.dual_bases[at]


@kernel
def update_scaling(cones: Layout, point: Pair, scaling: ConeScaling, blocks: Blocks) -> None:
    """Compute the scaling at a point, and write its entries."""
    (s, y), H = point, scaling.H
    fill(H.spectrum[: cones.zero], 0.0)
    for i in range(cones.zero, cones.linear):
        H.spectrum[i] = s[i] / y[i]
    product.write_blocks(cones, H, H.spectrum, 0, blocks)
    _scale_curved(cones, point, scaling, blocks)


@curved_kernel
def _scale_curved(cones: Layout, point: Pair, scaling: ConeScaling, blocks: Blocks) -> None:
    (s, y), H, symmetric = point, scaling.H, 0
    for c in range(len(cones.kinds)):
        kind, at = cones.kinds[c], part(cones.rows, c)
        if kind == SECOND_ORDER:
            second_order.update_scaling(s[at], y[at], H.spectrum[at], H.u[at], H.w[at])
        elif kind == SEMIDEFINITE:
            basis, dual = _bases(cones, scaling, c)
            semidefinite.update_scaling(cones.sides[c], s[at], y[at], basis, dual, H.u[at], H.work)
            fill(H.spectrum[at], 1.0)
        else:
            coupling = blocks.coupling[part(cones.couplings, c)]
            nonsymmetric.write_scaling(
                cones.exponents[c], s[at], y[at], blocks.diagonal[at], coupling
            )
        symmetric += kind <= SEMIDEFINITE
    product.write_blocks(cones, H, H.spectrum, symmetric, blocks)
    for c in range(len(cones.kinds) if blocks.orthogonal else 0):
        if cones.kinds[c] == SEMIDEFINITE:
            basis, at = blocks.bases[part(cones.squares, c)], part(cones.rows, c)
            semidefinite.orthogonalize(cones.sides[c], basis, blocks.diagonal[at], H.work)
    copy(blocks.duals, blocks.bases if blocks.orthogonal else scaling.dual_bases)


@kernel
def correct(
    cones: Layout, y: Span, step: Pair, target: Lanes, scaling: ConeScaling, out: Span
) -> None:
    """Mehrotra's corrector: write c such that ds + H dy = -s - c aims at s∘y = target = σμ.

    Overwrites the predictor in `step`.
    """
    ds, dy = step
    fill(out[: cones.zero], 0.0)
    for i in range(cones.zero, cones.linear):
        out[i] = (ds[i] * dy[i] - target) / y[i]
    _correct_curved(cones, y, step, target, scaling, out)


@curved_kernel
def _correct_curved(
    cones: Layout, y: Span, step: Pair, target: Lanes, scaling: ConeScaling, out: Span
) -> None:
    (ds, dy), H = step, scaling.H
    for c in range(len(cones.kinds)):
        kind, at = cones.kinds[c], part(cones.rows, c)
        if kind == SECOND_ORDER:
            spectrum = H.spectrum[at]
            second_order.correct(y[at], ds[at], dy[at], target, spectrum, H.u[at], H.w[at], out[at])
        elif kind == SEMIDEFINITE:
            bases, side = _bases(cones, scaling, c), cones.sides[c]
            semidefinite.correct(side, ds[at], dy[at], target, bases, H.u[at], out[at], H.work)
        else:
            nonsymmetric.correct(cones.exponents[c], y[at], ds[at], dy[at], target, out[at])


@kernel
def longest_step(
    cones: Layout, point: Pair, step: Pair, scaling: ConeScaling, limit: Lanes
) -> Lanes:
    """How far, up to the limit, the point can move and stay in the cones."""
    (s, y), (ds, dy) = point, step
    rate, length = like(s, 0.0), scaling.length
    for i in range(cones.zero, cones.linear):
        rate = maximum(maximum(-ds[i] * y[i], -dy[i] * s[i]) / (s[i] * y[i]), rate)
    length[0] = minimum(limit, 1.0 / abs(rate))
    _shorten_curved(cones, point, step, scaling)
    return length[0]


@curved_kernel
def _shorten_curved(cones: Layout, point: Pair, step: Pair, scaling: ConeScaling) -> None:
    (s, y), (ds, dy), H = point, step, scaling.H
    rate, limit = like(s, 0.0), scaling.length[0]
    for c in range(len(cones.kinds)):
        kind, at = cones.kinds[c], part(cones.rows, c)
        if kind == SECOND_ORDER:
            rate = maximum(second_order.inverse_max_step(s[at], ds[at]), rate)
            rate = maximum(second_order.inverse_max_step(y[at], dy[at]), rate)
        elif kind == SEMIDEFINITE:
            (basis, dual), side = _bases(cones, scaling, c), cones.sides[c]
            rate = maximum(semidefinite.inverse_max_step(side, ds[at], dual, H.u[at], H.work), rate)
            rate = maximum(
                semidefinite.inverse_max_step(side, dy[at], basis, H.u[at], H.work), rate
            )
        else:
            limit = nonsymmetric.backtrack(cones.exponents[c], s[at], y[at], ds[at], dy[at], limit)
        limit = minimum(limit, 1.0 / abs(rate))
    scaling.length[0] = limit
