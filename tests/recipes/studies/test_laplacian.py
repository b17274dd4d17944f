import numpy as np
import pytest
import scipy.optimize

from optlayers.recipes.errors import InputError
from optlayers.recipes.studies.laplacian import learn_weights, run, smooth

PATH = [(i, i + 1) for i in range(7)]


@pytest.mark.parametrize("cuts", [[], [2, 6], list(range(7))])
def test_primal_and_dual_match_scipy_with_any_number_of_components(cuts):
    rng = np.random.default_rng(0)
    A, weights = rng.standard_normal((10, 8)), rng.uniform(0.5, 2, 7)
    b, weights[cuts] = rng.standard_normal((3, 8)) @ A.T + rng.standard_normal((3, 10)), 0
    stacked = np.vstack([A, np.sqrt(weights)[:, None] * np.diff(np.eye(8), axis=0)])
    x, norms = zip(*(scipy.optimize.nnls(stacked, np.pad(row, (0, 7))) for row in b), strict=True)
    fit = smooth(A, b, PATH, weights)
    np.testing.assert_allclose([fit.x, fit.x_from_dual], [x, x], atol=1e-5)
    np.testing.assert_allclose([fit.value, fit.dual_value], [np.square(norms) / 2] * 2, rtol=1e-6)


def test_the_weight_across_a_border_is_learned_to_be_small():
    rng = np.random.default_rng(0)
    signals = rng.uniform(0, 2, (64, 2)).repeat(4, 1)
    b = signals + 0.3 * rng.standard_normal((64, 8))
    weights, errors = learn_weights(np.eye(8), b, signals, PATH, steps=40)
    assert 10 * weights[3] < np.delete(weights.numpy(), 3).min()
    assert errors[-1] < errors[0]


def test_a_level_that_nothing_measures_is_refused():
    with pytest.raises(InputError, match="not determined"):
        smooth([[1, -1]], [[1]], [(0, 1)], [1])


def test_the_study_runs(tmp_path, capsys):
    run(tmp_path)
    equal, learned = (float(row.split()[-3]) for row in capsys.readouterr().out.split("\n")[2:4])
    assert learned < equal / 2
    assert (tmp_path / "report.png").exists()
