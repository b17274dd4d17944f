"""The factorization against a dense solve."""

import numpy as np
import pytest
import scipy.sparse as sp

from optlayers._engines.kernels.linalg import ldl
from optlayers._engines.kernels.linalg.symbolic import KINDS, Analysis
from optlayers._engines.kernels.simd.compiler import entry
from optlayers._engines.kernels.simd.interrupts import Interrupts
from optlayers._engines.kernels.simd.spans import as_lanes, spans


@entry
def factor_and_solve(elimination, L, inverses, floors, offsets, counters, v):
    pattern, interrupts = spans(elimination), Interrupts(spans(counters), spans(counters)[2:])
    ldl.factor(pattern, as_lanes(L), as_lanes(inverses), spans(floors), spans(offsets), interrupts)
    ldl.forward(pattern, as_lanes(L), as_lanes(inverses), as_lanes(v))
    ldl.backward(pattern, as_lanes(L), as_lanes(inverses), as_lanes(v))


def quasi_definite(n, m, density):
    rng = np.random.default_rng(n)
    A, root = (sp.random_array(shape, density=density, rng=rng) for shape in ((m, n), (3, n)))
    blocks = [[root.T @ root + sp.eye_array(n), A.T], [A, -sp.eye_array(m)]]
    return sp.block_array(blocks, format="coo")


@pytest.mark.parametrize(
    ("n", "m", "density"), [(1, 1, 1), (9, 14, 1), (40, 70, 0.02), (60, 90, 0.1), (150, 131, 1)]
)
def test_solves_as_a_dense_solver_does(n, m, density):
    K, size = quasi_definite(n, m, density), n + m
    elimination, slots = Analysis(size, K.row, K.col, 10**6).eliminate()
    L, v = np.zeros(len(elimination.nodes)), np.sin(np.arange(size) + 1.0)
    L[slots], want = K.data, np.linalg.solve(K.toarray(), v)
    floors, counters = np.repeat([1e-9, -1e-9], [n, m]), np.zeros(3, np.intp)
    factor_and_solve(elimination, L, np.empty(size), floors, np.empty(size, np.intp), counters, v)
    np.testing.assert_allclose(v, want, atol=1e-10)


def test_a_dense_block_takes_every_kind_of_update():
    K = quasi_definite(30, 41, 1)
    elimination, _ = Analysis(71, K.row, K.col, 10**6).eliminate()
    assert np.diff(elimination.updates).reshape(-1, KINDS).sum(0).all()


def test_an_arrow_is_ordered_without_fill():
    spokes = np.arange(1, 2000)
    assert Analysis(2000, 0 * spokes, spokes, 10**6).entries == 2000 + len(spokes)


def test_too_much_fill_is_noticed():
    K = quasi_definite(60, 90, 0.1)
    assert not Analysis(150, K.row, K.col, 500).fits
