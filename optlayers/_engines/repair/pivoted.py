"""The linearized optimality conditions, solved by sparse LU with pivoting.

    Pu + A'w = gx,    DAu - (I - D)w = D gy

The engines factor without pivoting, so they must regularize by about 1e-7, and cannot see a
direction that is much flatter than that.
"""

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu

from optlayers._engines.repair.structure import Structure, norm_inf

# The first is safe where constraints are redundant, and the second resolves flat directions.
REGULARIZATIONS = 1e-9, 1e-14
_REFINEMENTS = 8, 60  # the most if the residual has stopped falling, and if not
_LARGEST = 2_000_000  # entries of one sample's matrix


def fits(structure: Structure) -> bool:
    """Whether the matrix is small enough. D is dense within a cone, and so is DA."""
    sizes = np.array(structure.cones.curved_sizes, float)
    per_row = np.diff(structure.starts, append=len(structure.rows))[
        structure.n + structure.linear :
    ]
    filled = sizes.repeat(sizes.astype(int)) @ np.minimum(per_row, 2) if len(sizes) else 0
    return len(structure.rows) + filled <= _LARGEST


class System:
    """A batch's systems as one matrix, with D the Jacobian of the projection at v."""

    def __init__(
        self, structure: Structure, K: np.ndarray, v: np.ndarray, regularization: np.ndarray | float
    ) -> None:
        (batch, m), n = v.shape, structure.n
        self._D = _jacobian(structure, v)
        whole = _stack(np.nan_to_num(K), structure.rows, structure.columns, n + m)
        self._matrix = self._D @ whole + self._D - sp.eye_array(batch * (n + m))
        shift = regularization * np.r_[np.ones(n), -np.ones(m)]
        try:
            self._solve = splu(
                sp.csc_array(
                    self._matrix + sp.diags_array(np.broadcast_to(shift, (batch, n + m)).ravel())
                )
            ).solve
        except RuntimeError:  # a pivot was exactly zero
            self._solve = np.zeros_like

    def solve(self, g: np.ndarray) -> np.ndarray:
        right = self._D @ np.nan_to_num(g).ravel()
        z, residual = np.zeros(len(right)), right
        anchored, last = right.reshape(g.shape) != 0, np.inf
        for count in range(_REFINEMENTS[1]):
            z += self._solve(residual)
            residual = right - self._matrix @ z
            left = norm_inf(residual.reshape(g.shape) * anchored)
            if count + 1 >= _REFINEMENTS[0] and not (left < 0.95 * last).any():
                break
            last = np.minimum(left, last)
        return np.nan_to_num(z.reshape(g.shape), nan=0, posinf=0, neginf=0)


def _jacobian(structure: Structure, v: np.ndarray) -> sp.csr_array:
    """diag(I, D) for each sample. One product gives a column of every cone's block."""
    n, m, cones = structure.n, structure.m, structure.cones
    sizes = np.r_[np.ones(structure.linear, int), cones.curved_sizes].astype(int)
    first, size = (np.repeat(part, sizes) for part in (np.cumsum(sizes) - sizes, sizes))
    probes = np.arange(m) - first == np.arange(sizes.max(initial=1))[:, None]
    D = structure.product.jacobian(torch.from_numpy(np.nan_to_num(v)))
    images = D(torch.from_numpy(probes[:, None] * np.ones(v.shape))).numpy()
    place, row = np.nonzero(np.arange(len(probes))[:, None] < size)
    values = np.hstack([np.ones((len(v), n)), np.nan_to_num(images[place, :, row].T)])
    return _stack(values, np.r_[:n, n + row], np.r_[:n, n + first[row] + place], n + m)


def _stack(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, side: int) -> sp.csr_array:
    offsets = side * np.arange(len(values))[:, None]
    places = (rows + offsets).ravel(), (columns + offsets).ravel()
    return sp.csr_array((values.ravel(), places), (side * len(values),) * 2)
