import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import torch

from optlayers.recipes.errors import InputError
from optlayers.recipes.studies import nnls_methods as methods
from optlayers.recipes.studies.nnls import compare, run

RNG = np.random.default_rng(0)
A, b = RNG.standard_normal((20, 8)), RNG.standard_normal(20)


@pytest.mark.parametrize(("A_unit", "b_unit"), [(1, 1), (100, 0.01)])
def test_every_method_reaches_scipys_answer_and_its_gap_closes(A_unit, b_unit):
    exact = scipy.optimize.nnls(A, b)[0]
    for name, (x, gaps) in compare(A_unit * A, b_unit * b, steps=800).items():
        np.testing.assert_allclose(x * A_unit / b_unit, exact, atol=1e-6, err_msg=name)
        assert 0 <= gaps[-1] < 1e-6 * b_unit**2, name


def test_the_gap_is_the_difference_of_the_two_objectives():
    x, mu = RNG.random((2, 8))
    misfit = A @ np.linalg.solve(A.T @ A, A.T @ b + mu) - b
    expected = np.sum((A @ x - b) ** 2) / 2 + misfit @ misfit / 2 + b @ misfit
    assert methods.duality_gap(*map(torch.tensor, (A, b, x, mu))) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("treatment", "effort"),
    [(methods.by_penalty, 1e6), (methods.by_null_space, 1e6), (methods.by_duality, 2000)],
)
def test_each_treatment_of_constraints_tends_to_clarabels_answer(treatment, effort):
    C, d, x = np.array([[1.0] * 8, [1, -1] * 4]), np.array([1, 0.2]), cp.Variable(8)
    cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [x >= 0, C @ x == d]).solve(cp.CLARABEL)
    found = treatment(*map(torch.tensor, (A, b, C, d)), effort)
    np.testing.assert_allclose(found, x.value, atol=1e-4)


def test_dependent_columns_are_refused():
    with pytest.raises(InputError, match="independent columns"):
        compare(A.T, b[:8])


def test_the_study_runs_and_unrolled_gradients_converge(tmp_path, capsys):
    run(tmp_path)
    assert float(capsys.readouterr().out.split()[-1]) < 1e-3
    assert (tmp_path / "report.png").exists()
