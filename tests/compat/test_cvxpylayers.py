"""`CvxpyLayer` behaves as the class that it stands in for."""

import copy
import pickle
import warnings
from types import SimpleNamespace

import cvxpy as cp
import diffcp
import numpy as np
import pytest
import torch
from cvxpylayers.torch import CvxpyLayer as Original

from optlayers import PDHG, SolveWarning
from optlayers.compat import CvxpyLayer

pytestmark = pytest.mark.filterwarnings("ignore:__array__ implementation")  # in cvxpylayers

TIGHT = {"eps": 1e-10, "mode": "dense"}


def regression(kind=CvxpyLayer, **options):
    x, A, b = cp.Variable(2), cp.Parameter((3, 2)), cp.Parameter(3)
    floor = x >= 0.1
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + cp.norm1(x)), [floor])
    return kind(problem, [A, b], [x, floor.dual_variables[0]], **options)


def data(*batch):
    rng = np.random.default_rng(0)
    return [torch.tensor(rng.standard_normal(shape) * 3) for shape in ((3, 2), (*batch, 3))]


@pytest.mark.parametrize("batch", [(), (1,), (4,)])
def test_outputs_and_gradients_match(batch):
    results = []
    for layer in (regression(), regression(Original, solver_args=TIGHT)):
        inputs = [value.requires_grad_() for value in data(*batch)]
        outputs = layer(*inputs)
        loss = sum((output**2).sum() for output in outputs)
        results.append([*outputs, *torch.autograd.grad(loss, inputs)])
    torch.testing.assert_close(*results, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("kind", [CvxpyLayer, Original])
class TestBothLibraries:
    def test_outputs_are_double(self, kind):
        assert regression(kind)(*(value.float() for value in data()))[0].dtype == torch.float64

    @pytest.mark.parametrize(
        "shapes",
        [[(3, 2)], [(2, 3), (3,)], [(3, 2), (2, 2, 3)], [(1, 3, 2), (4, 3)], [(3, 2), ()]],
    )
    def test_shape_rules(self, kind, shapes):
        with pytest.raises(ValueError):
            regression(kind)(*map(torch.ones, shapes))

    def test_infeasible(self, kind):
        x, cap = cp.Variable(), cp.Parameter()
        layer = kind(cp.Problem(cp.Minimize(x), [x >= 0, x <= cap]), [cap], [x])
        with pytest.raises(diffcp.SolverError, match=r"(?i)infeasible"):
            layer(torch.tensor(-1.0))

    def test_bad_definitions(self, kind):
        x, p = cp.Variable(), cp.Parameter()
        problem = cp.Problem(cp.Minimize(cp.abs(x - p)))
        for lists in (([], [x]), ({p}, [x]), ([p], [cp.Variable()])):
            with pytest.raises(ValueError):
                kind(problem, *lists)
        with pytest.raises(cp.SolverError):
            kind(problem, [p], [x], solver="no such solver")

    def test_iteration_limit_warns_and_returns_the_iterate(self, kind):
        layer = regression(kind)
        with pytest.warns(SolveWarning if kind is CvxpyLayer else UserWarning):
            early, _ = layer(*data(), solver_args={"max_iters": 3})
        assert early.isfinite().all()
        assert not torch.allclose(early, layer(*data())[0], atol=1e-4)


@pytest.mark.parametrize(
    ("solver", "arguments", "expected"),
    [
        (None, {"eps": 1e-4}, PDHG(tolerance=1e-4, fallback=True)),
        (None, {"eps_abs": 1e-14, "eps_rel": 0}, PDHG(tolerance=1e-10, fallback=True)),
        (cp.SCS, {"max_iters": 500, "time_limit_secs": 2}, PDHG(max_iterations=500, time_limit=2)),
        (None, {"solve_method": "ECOS", "max_iters": 20}, PDHG(max_iterations=8000)),
        (
            cp.CLARABEL,
            {"tol_feas": 1e-6, "max_iter": 50},
            PDHG(tolerance=1e-6, max_iterations=125_000),
        ),
        ("MOREAU", {"ipm_settings": {"tol_gap_rel": 1e-5}}, PDHG(tolerance=1e-5, fallback=True)),
        (
            "MOREAU",
            {"ipm_settings": SimpleNamespace(tol_feas=1e-5)},
            PDHG(tolerance=1e-5, fallback=True),
        ),
    ],
)
def test_solver_arguments_become_settings(solver, arguments, expected):
    assert f"backend={expected}" in repr(regression(solver=solver, solver_args=arguments))


def test_meaningless_arguments_warn_once():
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        layer = regression(solver_args={"acceleration_lookback": 0, "verbose": False})
        for _ in range(3):
            layer(*data(), solver_args={"mode": "lsqr", "eps": 1e-6})
    assert [str(w.message).split(": ")[1] for w in seen] == ["acceleration_lookback.", "mode."]


def test_copies_keep_their_arguments():
    layer = regression(solver_args={"max_iters": 3})
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        with pytest.warns(SolveWarning):
            twin(*data())


def test_checkpoint_of_the_original_loads():
    old, new = (
        torch.nn.Sequential(torch.nn.Linear(3, 3), regression(kind))
        for kind in (Original, CvxpyLayer)
    )
    new.load_state_dict(old.state_dict())
    assert torch.equal(new[0].weight, old[0].weight)
    new.load_state_dict(new.state_dict())


def polytope(kind, **options):
    x, cost, A, b = cp.Variable(3), cp.Parameter(3), cp.Parameter((2, 3)), cp.Parameter(2)
    limit = A @ x <= b
    problem = cp.Problem(cp.Minimize(cost @ x), [x >= -1, x <= 1, limit])
    return kind(problem, [cost, A, b], [x, limit.dual_variables[0]], **options)


@pytest.mark.parametrize(
    ("mode", "rho"), [("lpgd", 0.0), ("lpgd", 0.3), ("lpgd_left", 0.0), ("lpgd_right", 0.1)]
)
def test_the_lpgd_gradient_matches(mode, rho):
    arguments = {"eps": 1e-10, "mode": mode, "derivative_kwargs": {"tau": 0.7, "rho": rho}}
    ours = pickle.loads(pickle.dumps(polytope(CvxpyLayer, solver_args=arguments)))
    inputs = [torch.randn(shape).double().requires_grad_() for shape in ((4, 3), (2, 3), (4, 2))]
    weights, results = torch.randn(4, 3), []
    for layer in (ours, polytope(Original, solver_args=arguments)):
        x, y = layer(inputs[0], inputs[1], inputs[2].abs())
        results.append(torch.autograd.grad((x * weights).sum() + y.sum() / 10, inputs))
    assert results[1][0].abs().max() > 0.1
    torch.testing.assert_close(*results, atol=1e-5, rtol=1e-5)


def test_lpgd_needs_its_step():
    with pytest.raises(ValueError, match="tau > 0"):
        polytope(CvxpyLayer, solver_args={"mode": "lpgd"})


@pytest.mark.parametrize(
    ("attribute", "value"),
    [
        ("pos", [[1, 0], [0, 2]]),
        ("nonneg", [[1, -0.5], [0.2, 2]]),
        ("PSD", [[1, 0.3], [-0.1, 2]]),
        ("PSD", [[1, 0.3], [0.3, -2]]),
    ],
)
def test_a_broken_attribute_warns_once_and_is_solved_as_cvxpylayers_does(attribute, value):
    x, A = cp.Variable(2), cp.Parameter((2, 2), name="A", **{attribute: True})
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - 1)))
    matrix, layer = torch.tensor(value).double(), CvxpyLayer(problem, [A], [x])
    with pytest.warns(UserWarning, match="'A' is declared") as caught:
        found = layer(matrix), layer(matrix)
    assert len(caught) == 1
    right = Original(problem, [A], [x], solver_args={"eps": 1e-10})(matrix)
    torch.testing.assert_close(found, (right, right), atol=1e-5, rtol=1e-5)
