"""Whether a constant matrix is semidefinite, and its factor, in whatever units its rows are.

CVXPY compares eigenvalues with 1e-10, and pivots with 2e-10 of the largest. So it takes any small
matrix to be zero, and cuts the long axes off an ellipsoid. Here rows and columns are first scaled
to a unit diagonal, which undoes any choice of units.
"""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.quad_form import decomp_quad
from scipy.sparse.linalg import splu

from optlayers._canon.parameters import SLACK

Matrix = Any  # dense, or sparse in SciPy's sense

# A diagonal entry this far below the largest may be rounding's, and have the wrong sign.
FAINT = 1e-9
EXACT = 1e-13  # the error of a factor that has left nothing out
CLOSE = 1e-7  # what rounding in a singular matrix can come to, in the units of its small rows


def hermitian_part(matrix: Matrix) -> Matrix:
    return (matrix + matrix.conj().T) / 2


def _units(matrix: Matrix, floor: float) -> np.ndarray:
    """The roots of the diagonal's magnitudes, which count as at least `floor` of the largest."""
    sizes = abs(matrix.diagonal())
    sizes = np.maximum(sizes, floor * sizes.max())
    return np.sqrt(np.where(sizes > 0, sizes, abs(matrix).max() or 1.0))


def _scaled(matrix: Matrix, units: np.ndarray) -> Matrix:
    inverse = sp.diags_array(1 / units)
    return inverse @ matrix @ inverse


def is_semidefinite(matrix: Matrix) -> bool:
    """Whether the Hermitian part is positive semidefinite, with the margin that parameters get."""
    scaled = _scaled(hermitian_part(matrix), _units(matrix, FAINT))
    shift = SLACK * max(np.sqrt((abs(scaled) ** 2).sum()), 1)
    shifted = scaled + shift * sp.eye_array(scaled.shape[0])
    try:
        if not sp.issparse(shifted):
            return bool(np.isfinite(np.linalg.cholesky(shifted)).all())
        # With no exchange of rows, the pivots have the signs of the eigenvalues.
        factors = splu(sp.csc_array(shifted), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        return bool((factors.U.diagonal().real > 0).all())
    except (np.linalg.LinAlgError, RuntimeError):
        return False


def _cvxpy_factor(matrix: Matrix) -> Matrix | None:
    """The F that CVXPY finds for a matrix FF', or None if it finds the matrix indefinite."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        scale, positive, negative = decomp_quad(matrix)
    return None if negative.size or not positive.size else np.sqrt(scale) * positive


def _error(matrix: Matrix, factor: Matrix | None, units: np.ndarray) -> float:
    if factor is None:
        return np.inf
    return abs(_scaled(hermitian_part(matrix) - factor @ factor.T, units)).max()


def _spectral_factor(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """A factor from the eigenvalues, and the finest units in which the matrix is semidefinite."""
    matrix = hermitian_part(matrix.toarray() if sp.issparse(matrix) else matrix)
    for floor in (0, FAINT, 1):
        units = _units(matrix, floor)
        values, vectors = np.linalg.eigh(_scaled(matrix, units))
        if values[0] >= -SLACK * np.linalg.norm(values):
            # A negative eigenvalue shows how large the noise in the matrix is.
            kept = values > max(-4 * values[0], 16 * np.finfo(float).eps * values[-1])
            return units[:, None] * vectors[:, kept] * np.sqrt(values[kept]), units
    raise np.linalg.LinAlgError("The matrix is not semidefinite.")


def better_factor(matrix: Matrix) -> Matrix | None:
    """F with FF' equal to a real semidefinite matrix, or None if CVXPY's own factor is right.

    Raises:
        LinAlgError: If the matrix is not positive semidefinite.
    """
    given, units = _cvxpy_factor(matrix), _units(matrix, 0)
    if not abs(matrix).max():
        return None
    if _error(matrix, given, units) <= CLOSE and _error(matrix, given, _units(matrix, 1)) <= EXACT:
        return None
    factor = None
    if sp.issparse(matrix):  # a large one must stay sparse
        scaled = _cvxpy_factor(sp.csc_array(_scaled(hermitian_part(matrix), units)))
        factor = None if scaled is None else sp.diags_array(units) @ scaled
    if factor is None or _error(matrix, factor, units) > EXACT:
        factor, units = _spectral_factor(matrix)
    has_rank = given is not None and given.shape[1] >= factor.shape[1]
    return None if has_rank and _error(matrix, given, units) <= CLOSE else factor
