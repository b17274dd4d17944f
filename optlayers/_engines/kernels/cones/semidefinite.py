"""The semidefinite cone, which is its own dual.

An operator here is M ↦ B'(Ω ∘ BMB')B, with the spectrum Ω packed like a matrix of the cone.
`work` has room for `SQUARES` square matrices.
"""

from optlayers._engines.kernels.linalg import dense
from optlayers._engines.kernels.linalg.vectors import copy, fill, rescale
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.elementary import ROOT_TWO, TINY, ratio
from optlayers._engines.kernels.simd.lanes import Lanes, maximum, sqrt
from optlayers._engines.kernels.simd.spans import Span

SQUARES = 6


@inline
def _squares(side: int, work: Span) -> tuple[Span, Span, Span, Span]:
    area = side * side
    return work[:area], work[area : 2 * area], work[2 * area : 3 * area], work[3 * area : 4 * area]


@kernel
def into_basis(side: int, basis: Span, packed: Span, M: Span, work: Span) -> None:
    dense.unpack(side, packed, M)
    dense.congruence(side, basis, M, work)


@kernel
def out_of_basis(side: int, basis: Span, M: Span, packed: Span, work: Span) -> None:
    dense.transposed_congruence(side, basis, M, work)
    dense.pack(side, M, packed)


@kernel
def project(side: int, v: Span, out: Span, spectrum: Span, basis: Span, work: Span) -> None:
    """out = Π(v). `basis` holds the last eigenvectors as rows, which are a good first guess."""
    M, spare, values, _ = _squares(side, work)
    dense.unpack(side, v, M)
    dense.decompose(side, M, basis, values, work[3 * len(M) :])
    fill(M, 0.0)
    k = 0
    for i in range(side):
        M[i * side + i] = maximum(0.0, values[i])
        for j in range(i, side if len(spectrum) else i):
            positive = maximum(0.0, values[i]) + maximum(0.0, values[j])
            spectrum[k] = ratio(positive, abs(values[i]) + abs(values[j]))
            k += 1
    out_of_basis(side, basis, M, out, spare)


@inline
def _weigh(side: int, spectrum: Span, M: Span) -> None:
    k = 0
    for i in range(side):
        for j in range(i, side):
            M[i * side + j] = M[j * side + i] = spectrum[k] * M[i * side + j]
            k += 1


@kernel
def apply(side: int, spectrum: Span, basis: Span, v: Span, out: Span, work: Span) -> None:
    M, spare, _, _ = _squares(side, work)
    into_basis(side, basis, v, M, spare)
    _weigh(side, spectrum, M)
    out_of_basis(side, basis, M, out, spare)


@kernel
def write_block(
    side: int, spectrum: Span, basis: Span, diagonal: Span, coupling: Span, work: Span
) -> None:
    """Write the operator's diagonal and strict upper triangle, a column at a time."""
    M, spare, columns, packed = _squares(side, work)
    copy(columns, basis)
    dense.transpose(side, columns)
    size, k, written = len(diagonal), 0, 0
    for p in range(side):
        for q in range(p, side):
            a, b, factor = columns[p * side :], columns[q * side :], 0.5 if p == q else 1 / ROOT_TWO
            for i in range(side):
                for j in range(i, side):
                    M[i * side + j] = factor * (a[i] * b[j] + b[i] * a[j])
            _weigh(side, spectrum, M)
            # Only the rows from p on reach the upper triangle.
            dense.congruence(side, columns[p * side :], M, spare)
            dense.pack(side - p, M, packed)
            diagonal[k] = packed[q - p]
            copy(coupling[written : written + size - k - 1], packed[q - p + 1 :])
            written, k = written + size - k - 1, k + 1


@kernel
def update_scaling(
    side: int, s: Span, y: Span, basis: Span, dual: Span, values: Span, work: Span
) -> None:
    """The Nesterov-Todd scaling: bases in which Y and S are one diagonal matrix, of `values`."""
    M, root, rotation, _ = _squares(side, work)
    dense.unpack(side, y, root)
    dense.cholesky(side, root, dual)
    copy(basis, root)
    dense.transpose(side, basis)
    into_basis(side, basis, s, M, rotation)
    dense.set_identity(side, rotation)
    dense.decompose(side, M, rotation, values, work[3 * len(M) :])
    dense.product(side, rotation, dual, basis)
    dense.product(side, rotation, root, dual)
    for i in range(side):
        values[i] = sqrt(maximum(values[i], TINY))
        rescale(basis[i * side : (i + 1) * side], sqrt(values[i]))
        rescale(dual[i * side : (i + 1) * side], 1.0 / sqrt(values[i]))


@kernel
def orthogonalize(side: int, basis: Span, spectrum: Span, work: Span) -> None:
    """Restate an operator whose spectrum is all ones in an orthogonal basis."""
    M, _, values, _ = _squares(side, work)
    dense.transpose(side, basis)
    dense.product(side, basis, basis, M)
    dense.set_identity(side, basis)
    dense.decompose(side, M, basis, values, work[3 * len(M) :])
    k = 0
    for i in range(side):
        for j in range(i, side):
            spectrum[k] = abs(values[i] * values[j])
            k += 1


@kernel
def correct(
    side: int, ds: Span, dy: Span, target: Lanes, bases: tuple, values: Span, out: Span, work: Span
) -> None:
    """The twin of `second_order.correct`, with `bases` and `values` from `scale`."""
    basis, dual = bases
    dS, dY, M, spare = _squares(side, work)
    into_basis(side, dual, ds, dS, spare)
    into_basis(side, basis, dy, dY, spare)
    dense.product(side, dS, dY, spare)
    for i in range(side):
        for j in range(side):
            M[i * side + j] = (spare[i * side + j] + spare[j * side + i]) / (values[i] + values[j])
        M[i * side + i] -= target / values[i]
    out_of_basis(side, basis, M, out, spare)


@kernel
def inverse_max_step(side: int, dv: Span, basis: Span, values: Span, work: Span) -> Lanes:
    """1/t for the t at which a step leaves the cone, from the point that `basis` diagonalizes."""
    M, spare, _, _ = _squares(side, work)
    into_basis(side, basis, dv, M, spare)
    for i in range(side):
        spare[i] = 1.0 / sqrt(values[i])
        for j in range(i + 1):
            M[j * side + i] = M[i * side + j] = M[i * side + j] * spare[i] * spare[j]
    return dense.negative_part(side, M, work[len(M) :])
