"""Products in tiles against NumPy's."""

import numpy as np
import pytest

from optlayers._engines.kernels.linalg import tiles
from optlayers._engines.kernels.simd.compiler import entry
from optlayers._engines.kernels.simd.spans import as_lanes


@entry
def multiply(X, Y, out, side, transposed):
    tiles.multiply(as_lanes(X), as_lanes(Y), as_lanes(out), side, transposed)


@pytest.mark.parametrize("side", [8, 9, 15, 16, 30])
def test_multiplies_without_writing_past_the_end(side):
    X, Y = np.random.default_rng(0).standard_normal((2, side, side))
    plain, upper = np.full((2, side + 1, side), np.nan)
    multiply(X.ravel(), Y.ravel(), plain.ravel(), side, False)
    multiply(X.ravel(), Y.ravel(), upper.ravel(), side, True)
    np.testing.assert_allclose(plain[:-1], X @ Y, atol=1e-13)
    np.testing.assert_allclose(np.triu(upper[:-1]), np.triu(X.T @ Y), atol=1e-13)
    assert np.isnan(plain[-1]).all() and np.isnan(upper[-1]).all()
