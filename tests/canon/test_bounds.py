"""Outputs lie exactly within what their variables declare, and keep their derivatives."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import torch

from optlayers import PDHG, ConvexLayer, SolveWarning
from tests.support.layers import close, double, randn

DTYPES = [torch.float64, torch.float32, torch.float16, torch.bfloat16]
FLOOR = np.array([-0.3, 0.1, -np.inf, 1 / 3])
MIXING = np.random.default_rng(0).normal(size=(4, 4))


def fit(x, constraints=(), parameters=(), **options):
    p = cp.Parameter(x.shape)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(MIXING @ (x - p))), list(constraints))
    return ConvexLayer(problem, [p, *parameters], [x], **options)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize(
    ("attributes", "holds"),
    [
        ({"nonneg": True}, lambda x: x >= 0),
        ({"nonpos": True}, lambda x: x <= 0),
        ({"pos": True}, lambda x: x > 0),
        ({"neg": True}, lambda x: x < 0),
        ({"bounds": [-0.1, 0.1]}, lambda x: abs(x) <= 0.1),
        ({"bounds": [FLOOR, None]}, lambda x: x >= FLOOR),
        ({"nonneg": True, "bounds": [FLOOR, 0.7]}, lambda x: (x >= FLOOR.clip(0)) & (x <= 0.7)),
    ],
)
def test_declared_range_is_exact(attributes, holds, dtype):
    layer, points = fit(cp.Variable(4, **attributes)), randn(64, 4).to(dtype)
    for (x,) in (layer(points), layer.solve(points).variables):
        assert x.dtype == dtype
        assert holds(x.double().numpy()).all()
        close(x.double(), layer(points.double())[0], max(2 * torch.finfo(dtype).eps, 1e-6))


def test_long_only_weights_are_never_negative():
    w, gain = cp.Variable(20, nonneg=True), cp.Parameter(20)
    risk = cp.sum_squares(0.1 * randn(20, 20).numpy() @ w)
    problem = cp.Problem(cp.Maximize(gain @ w - risk), [cp.sum(w) == 1])
    assert ConvexLayer(problem, [gain], [w])(0.1 * randn(64, 20))[0].min() >= 0


@pytest.mark.parametrize("dtype", DTYPES[:2], ids=str)
@pytest.mark.parametrize("backend", ["auto", "unrolled"])
def test_bounds_that_are_parameters(dtype, backend):
    low, width = cp.Parameter(4), cp.Parameter(pos=True)
    layer = fit(cp.Variable(4, bounds=[low, low + width / 4]), [], [low, width], backend=backend)
    points, lows, widths = randn(2, 8, 4).to(dtype), randn(8, 4).to(dtype), double(0.7).to(dtype)
    (x,) = layer(points, lows, widths)
    assert (x >= lows).all()
    assert (x.double() <= lows.double() + widths.double() / 4).all()


def test_derivatives_are_those_of_the_same_bounds_as_constraints():
    low, free = cp.Parameter(4), cp.Variable(4)
    declared = fit(cp.Variable(4, bounds=[low, 3]), [], [low])
    stated = fit(free, [free >= low, free <= 3], [low])
    inputs = randn(4), double([0.9, -2, 0.8, -2])

    def derivatives(layer):
        def loss(p, low):
            return layer(p, low)[0].pow(3).sum()

        return (
            torch.autograd.functional.hessian(loss, inputs),
            torch.func.hessian(loss, (0, 1))(*inputs),
            torch.func.vmap(torch.func.grad(loss, 1))(*(t.repeat(2, 1) for t in inputs)),
        )

    close(derivatives(declared), derivatives(stated))


def test_compiled_call():
    low = cp.Parameter(4)
    layer = fit(cp.Variable(4, bounds=[low / 3, 1.1]), [], [low])
    lows = torch.rand(4)
    (x,) = torch.compile(layer, backend="aot_eager", fullgraph=True)(torch.randn(32, 4), lows)
    assert ((x.double() >= lows.double() / 3 - 1e-16) & (x.double() <= 1.1)).all()


def test_structure_is_kept():
    floor = np.triu(np.full((4, 4), 0.1))
    (x,) = fit(cp.Variable((4, 4), symmetric=True, bounds=[floor, None]))(torch.randn(8, 4, 4))
    assert torch.equal(x, x.mT)
    assert (x.double().numpy() >= floor).all()
    pattern = sp.coo_array(0.1 * np.eye(4))
    sparse = cp.Variable((4, 4), sparsity=pattern.coords, bounds=[pattern, None])
    (x,) = fit(sparse)(torch.randn(8, 4, 4))
    assert (x * (1 - torch.eye(4)) == 0).all()
    assert (x.double().numpy() >= pattern.toarray()).all()


def test_equal_bounds_give_the_nearest_number():
    (x,) = fit(cp.Variable(4, bounds=[0.1, 0.1]))(torch.randn(4))
    assert torch.equal(x, torch.full((4,), 0.1))


def test_geometric_program():
    cap, gain = cp.Parameter(pos=True), cp.Parameter(pos=True)
    x = cp.Variable(pos=True, bounds=[0.3, cap])
    layer = ConvexLayer(cp.Problem(cp.Minimize(x + gain / x)), [cap, gain], [x], gp=True)
    caps, gains = 1 + randn(64).abs(), (4 * randn(64)).exp()
    (found,) = layer(caps, gains)
    assert ((found >= 0.3) & (found <= caps)).all()
    close(found, gains.sqrt().clamp(min=0.3).minimum(caps))


def test_a_masked_sample_is_zero_whatever_the_bounds():
    layer = fit(cp.Variable(4, bounds=[1, 2]), on_failure="mask")
    with pytest.warns(SolveWarning):
        (x,) = layer(double([[0.0] * 4, [np.nan] * 4]))
    assert (x[0] >= 1).all()
    assert (x[1] == 0).all()


def test_a_fixed_number_of_steps_gives_its_iterate():
    (x,) = fit(cp.Variable(4, nonneg=True), backend=PDHG(steps=3))(randn(16, 4))
    assert x.min() < -1e-3
