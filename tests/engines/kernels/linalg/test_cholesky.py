"""The dense factorization against NumPy's solve."""

import numpy as np
import pytest

from optlayers._engines.kernels.linalg import cholesky
from optlayers._engines.kernels.linalg.lines import stride_for
from optlayers._engines.kernels.simd.compiler import entry
from optlayers._engines.kernels.simd.interrupts import Interrupts
from optlayers._engines.kernels.simd.spans import as_lanes, spans


@entry
def factor_and_solve(S, floors, counters, v):
    square = cholesky.Square(as_lanes(S), len(v), spans(floors))
    held = cholesky.factor(square, Interrupts(spans(counters), spans(counters)[2:]))
    cholesky.solve(square, as_lanes(v))
    return held


def solve(K, right, positive):
    size, stride = len(K), stride_for(len(K))
    S, v = np.zeros((size + 1, stride)), np.zeros(stride)
    S[:size, :size], v[:size] = np.where(np.tri(size, k=-1), np.nan, K), right
    floors = np.where(np.arange(size) < positive, 1e-9, -1e-9)
    return factor_and_solve(S.ravel(), floors, np.zeros(3, np.intp), v), v[:size]


@pytest.mark.parametrize(("n", "m"), [(1, 0), (0, 5), (8, 8), (13, 22), (67, 3), (301, 190)])
def test_solves_from_the_upper_triangle_alone(n, m):
    root, signs = (
        np.random.default_rng(0).standard_normal((n + m, n + m)),
        np.repeat([1, -1], [n, m]),
    )
    K = (root @ root.T / (n + m) + np.eye(n + m)) * np.minimum.outer(signs, signs)
    held, found = solve(K, root[0], n)
    assert held
    np.testing.assert_allclose(found, np.linalg.solve(K, root[0]), atol=1e-11)


def test_a_lost_pivot_is_reported_and_raised():
    held, found = solve(np.ones((2, 2)), np.ones(2), 2)
    assert not held
    np.testing.assert_allclose(found.sum(), 1)
