"""Attributes of variables and parameters."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from optlayers._canon import Program
from tests.canon.reference import agree, randn, solve

MASK = np.array([[0, 1, 0], [1, 0, 1], [0, 0, 1]])
PATTERN = tuple(at[::-1] for at in np.nonzero(MASK))  # not in sorted order
REAL = randn(0, 3, 3)
COMPLEX, STACK = REAL + 1j * randn(1, 3, 3), randn(2, 2, 3, 3)
FLOOR = np.array([[0, -np.inf, 0.5], [-1, 0, 0], [0, 0, -np.inf]])


def hermitian(M):
    return (M + M.conj().swapaxes(-1, -2)) / 2


def semidefinite(M):
    values, vectors = np.linalg.eigh(hermitian(M))
    return vectors * values.clip(0)[..., None, :] @ vectors.conj().swapaxes(-1, -2)


PROJECTIONS = [
    ({"nonneg": True}, STACK, lambda M: M.clip(0)),
    ({"nonpos": True}, REAL, lambda M: M.clip(max=0)),
    ({"bounds": [FLOOR, 0.6]}, REAL, lambda M: M.clip(FLOOR, 0.6)),
    ({"symmetric": True}, STACK, hermitian),
    ({"symmetric": True, "nonneg": True}, REAL, lambda M: hermitian(M).clip(0)),
    (
        {"symmetric": True, "bounds": [FLOOR, None]},
        REAL,
        lambda M: hermitian(M).clip(np.maximum(FLOOR, FLOOR.T)),
    ),
    ({"symmetric": True, "complex": True}, COMPLEX, lambda M: (M + M.T) / 2),
    ({"PSD": True}, STACK, semidefinite),
    ({"NSD": True}, REAL, lambda M: -semidefinite(-M)),
    ({"PSD": True, "complex": True}, COMPLEX, semidefinite),
    ({"diag": True}, STACK, lambda M: M * np.eye(3)),
    ({"diag": True, "complex": True}, COMPLEX, lambda M: M * np.eye(3)),
    ({"sparsity": PATTERN}, REAL, lambda M: M * MASK),
    ({"sparsity": PATTERN, "complex": True}, COMPLEX, lambda M: M * MASK),
    (
        {"sparsity": PATTERN, "bounds": [sp.coo_array(MASK * (abs(REAL.T) + 0.1)), None]},
        REAL,
        lambda M: MASK * M.clip(abs(REAL.T) + 0.1),
    ),
    ({"complex": True}, COMPLEX, lambda M: M),
    ({"imag": True}, COMPLEX, lambda M: 1j * M.imag),
    ({"hermitian": True}, COMPLEX, hermitian),
]
NAMES = ["+".join(attributes) for attributes, *_ in PROJECTIONS]


def nearest(point, variable, parameter):
    X, M = cp.Variable(point.shape, **variable), cp.Parameter(point.shape, **parameter)
    return solve(Program(cp.Problem(cp.Minimize(cp.sum_squares(X - M))), [M], [X]), [point])[0][0]


@pytest.mark.parametrize(("attributes", "point", "project"), PROJECTIONS, ids=NAMES)
def test_variable(attributes, point, project):
    found = nearest(point, attributes, {"complex": np.iscomplexobj(point)})
    np.testing.assert_allclose(found, project(point), atol=1e-5)


@pytest.mark.parametrize(("attributes", "point", "project"), PROJECTIONS, ids=NAMES)
def test_parameter(attributes, point, project):
    free = {"complex": np.iscomplexobj(point)}
    np.testing.assert_allclose(nearest(project(point), free, attributes), project(point), atol=1e-7)
    if list(attributes) != ["complex"]:
        with pytest.raises(ValueError, match="is declared"):
            nearest(point, free, attributes)


def test_slight_asymmetry_is_averaged_away():
    point = hermitian(REAL) + 1e-6 * np.triu(np.ones((3, 3)), 1)
    np.testing.assert_allclose(nearest(point, {}, {"symmetric": True}), hermitian(point), atol=1e-9)


def test_bounds_that_are_functions_of_parameters():
    low, width = cp.Parameter(3), cp.Parameter(pos=True)
    x = cp.Variable(3, bounds=[low, cp.max(low) + cp.sqrt(width)])
    program = Program(cp.Problem(cp.Minimize(np.array([1, -1, 1]) @ x)), [low, width], [x])
    np.testing.assert_allclose(solve(program, [[1, 2, 3], 4])[0][0], [1, 5, 3], atol=1e-7)


def test_geometric_program_with_bounds_and_a_parameter_as_exponent():
    cap, a, b = cp.Parameter(pos=True), cp.Parameter(pos=True), cp.Parameter()
    x, y = cp.Variable(pos=True, bounds=[0, cap]), cp.Variable(pos=True, bounds=[0.1, None])
    problem = cp.Problem(cp.Minimize(1 / (x * y)), [(a + cap) * x + y**b <= 9])
    agree(problem, {cap: 0.7, a: 2.0, b: 1.5}, [x, y], gp=True)
