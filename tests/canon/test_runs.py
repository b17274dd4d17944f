"""Runs hold exactly the terms that they were made from, in few rows where there is order."""

import cvxpy as cp
import numpy as np
import pytest

from optlayers._canon import Program
from optlayers._canon.runs import Runs


@pytest.mark.parametrize("count", [0, 1, 2, 3, 4, 500])
def test_runs_spell_out_their_terms(count):
    rng = np.random.default_rng(count)
    weights, blocks, left, right = np.cumsum(rng.random((4, count)) < 0.15, 1)
    left, right = np.cumsum(left % 3 - 1), np.cumsum(right % 2)
    runs = Runs.of(weights * 1.0, (blocks, left), (7, right))
    spelled = [
        (weight, a[0], a[1] + k * a[2], b[0], b[1] + k * b[2])
        for (a, b), length, weight in zip(*runs, strict=True)
        for k in range(length)
    ]
    assert spelled == list(zip(weights, blocks, left, [7] * count, right, strict=True))


@pytest.mark.parametrize("transposed", [False, True])
def test_a_dense_parameter_is_one_run_and_its_gradient_one_a_row(transposed):
    x, M = cp.Variable(30), cp.Parameter((30, 30))
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [(M.T if transposed else M) @ x <= 1])
    tables = Program(problem, [M], [x]).tables
    assert tables.data.lengths.tolist() == [1, 900]  # the point's 1, and M
    assert tables.gradient.lengths.tolist() == [30] * 30
