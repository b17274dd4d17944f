"""Our cone program as CVXPYLayers is given it."""

import cvxpy as cp
import numpy as np
import pytest

from optlayers import ConvexLayer
from optlayers._conic.cones import Cones
from optlayers._conic.standard_form import Pattern
from optlayers._engines.external.cvxpy_model import BandedCholesky


def test_power_cones_are_refused_by_name():
    x, p = cp.Variable(3), cp.Parameter(2)
    problem = cp.Problem(cp.Maximize(x[2]), [cp.PowCone3D(x[0], x[1], x[2], 0.3), x[:2] <= p])
    with pytest.raises(NotImplementedError, match=r'power cones.*backend="auto"'):
        ConvexLayer(problem, [p], [x], backend="cvxpylayers")


def test_the_root_of_a_singular_sparse_matrix():
    rng = np.random.default_rng(0)
    factor = rng.standard_normal((9, 14)) * (rng.random((9, 14)) < 0.2)
    at = np.nonzero(factor.T @ factor)
    factor[:, at[0][0]] = 0  # stored entries may be zero
    P, root = factor.T @ factor, BandedCholesky(Pattern(14, Cones(), *at, *np.zeros((2, 0), int)))
    F = np.zeros((14, 14))
    F[root.rows, root.columns] = root(P[at])
    np.testing.assert_allclose(F.T @ F, P, atol=1e-10)
