"""A product that is kept by its rows compiles to the very program that it would spelled out."""

import math
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import torch

from optlayers._canon import Program, dense_rows
from tests.canon.reference import randn

M, t = cp.Parameter((4, 3), name="M"), cp.Parameter(nonneg=True, name="t")
x, y, X, s = cp.Variable(3), cp.Variable(4), cp.Variable((3, 2)), cp.Variable(nonneg=True)

EXPRESSIONS = {
    "least squares": cp.sum_squares(M @ x - 1),
    "transposed": cp.norm1(M.T @ y - x),
    "from the left": cp.max(y @ M) + cp.norm(X.T @ M.T, "fro"),
    "a matrix of unknowns": cp.sum_squares(M @ X - np.ones((4, 2))),
    "in the objective": cp.sum(M @ x) + randn(0, 4) @ (M @ (2 * x)),
    "slices": cp.norm(M[::-1, 1:] @ x[:2] + (-2 * M[1]) @ x),
    "one place twice": cp.norm(M @ x + x[0] - M @ x[::-1] + M[:, 0] * x[1]),
    "a repeated unknown": cp.norm(M @ cp.hstack([x[0], x[0], 3 * x[2]])),
    "times a parameter": cp.norm(t * (M @ x)) + cp.norm(M.T @ (M @ x)),
    "in a quadratic form": cp.quad_form(M @ x, np.eye(4) + 1),
    "complex": cp.norm((1 + 2j) * (M @ x) - 1j) + cp.norm((1j * M) @ x),
    "an offset": cp.norm(M @ (x + 1)) + cp.norm((M + 1) @ x) + cp.norm(cp.abs(M) @ x),
    "no grid": cp.norm(M[[0, 2, 3]] @ x) + cp.norm(M @ x),
    "perspective": cp.perspective(cp.sum_squares(M @ x), s),
}


def compiled(expression):
    problem = cp.Problem(cp.Minimize(expression + cp.norm1(M[0] * t)))
    program = Program(problem, [M, t], problem.variables())
    data = program.cone_data([torch.tensor(randn(1, 2, 4, 3)), torch.tensor([0.7]).double()])
    pattern = program.pattern
    return data, [pattern.P_rows, pattern.P_columns, pattern.A_rows, pattern.A_columns]


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_the_program_is_the_same(name, monkeypatch):
    monkeypatch.setattr(dense_rows, "LARGE", math.inf)
    data, places = compiled(EXPRESSIONS[name])
    monkeypatch.setattr(dense_rows, "LARGE", 1)
    by_rows, places_by_rows = compiled(EXPRESSIONS[name])
    np.testing.assert_equal(places_by_rows, places)
    torch.testing.assert_close(by_rows, data, rtol=1e-14, atol=1e-14)


def test_a_large_parameter_compiles_in_a_few_times_its_own_memory():
    A, b, z = cp.Parameter((600, 500)), cp.Parameter(600), cp.Variable(500)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ z - b)), [z >= 0])
    tracemalloc.start()
    try:
        Program(problem, [A, b], [z])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 16 * 8 * A.size
