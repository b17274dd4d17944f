"""Where CVXPY's own reduction is wrong, a layer is right or refuses. NumPy gives the values."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.special
import torch
from cvxpy.atoms.affine.wraps import symmetric_wrap

from optlayers import ConvexLayer
from optlayers._canon import Program
from tests.canon.reference import randn, solve
from tests.support.layers import double

CUBE = 0.5 + abs(randn(0, 2, 3, 2))
MATRIX, VECTOR = CUBE[0], CUBE[0, :, 0]
STACK = randn(1, 2, 3, 3) + randn(1, 2, 3, 3).mT
CORRELATION = np.array([[1, 0.5, -0.2], [0.5, 1, 0.3], [-0.2, 0.3, 1]])
UNITS = np.array([1e-7, 1e5, 1])


def build(objective, constraints=(), gp=False):
    problem = cp.Problem(objective, list(constraints))
    return Program(problem, problem.parameters(), problem.variables()[:1], gp)


def nearest(shape, constraints=lambda x: [], penalty=lambda x: 0):
    x, p = cp.Variable(shape), cp.Parameter(shape)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p) + penalty(x)), constraints(x))
    return ConvexLayer(problem, [p], [x])


def assert_value(atom, point, expected, gp=False):
    """Each entry has its own weight, so that a wrong order or axis shows."""
    x = cp.Variable(np.shape(point), pos=gp)
    f, weights = atom(x), np.random.default_rng(0).uniform(1, 2, np.shape(expected))
    assert f.shape == weights.shape
    sense = cp.Minimize if gp or f.is_convex() else cp.Maximize
    program = build(sense(cp.sum(cp.multiply(weights, f))), [x == point], gp)
    assert solve(program, [])[1] == pytest.approx(np.sum(weights * expected), rel=1e-6)


def coefficient(atom, point, constant):
    """An atom of a constant or of a parameter, as the program computes it."""
    given, y = cp.Constant(point) if constant else cp.Parameter(np.shape(point)), cp.Variable()
    program = build(cp.Minimize(0), [y == atom(given)])
    return program.cone_data([] if constant else [double(point)[None]]).b.item()


def largest(x, k, axis):
    ordered = -np.sort(-x, axis)
    return np.moveaxis(ordered, axis, -1) @ np.clip(k - np.arange(x.shape[axis]), 0, 1)


@pytest.mark.parametrize("spelling", ["quad_form", "sparse", "concave", "matrix_frac"])
def test_an_ellipsoid_in_mixed_units_keeps_its_long_axis(spelling):
    variances = np.array([1e-3, 100.0]) ** 2
    inside = {
        "quad_form": lambda x: [cp.quad_form(x, np.diag(1 / variances)) <= 1],
        "sparse": lambda x: [cp.quad_form(x, sp.diags_array(1 / variances)) <= 1],
        "concave": lambda x: [cp.quad_form(x, -np.diag(1 / variances)) >= -1],
        "matrix_frac": lambda x: [cp.matrix_frac(x, np.diag(variances)) <= 1],
    }
    point = double([0, 500], grad=True)
    (x,) = nearest(2, inside[spelling])(point)
    assert x[1].item() == pytest.approx(100, rel=1e-6)
    assert torch.autograd.grad(x[1], point)[0][1].item() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("form", [np.asarray, sp.csc_array], ids=["dense", "sparse"])
@pytest.mark.parametrize(
    "matrix",
    [
        CORRELATION,
        np.outer(VECTOR, VECTOR),
        CORRELATION + np.triu(np.ones((3, 3)), 1) - np.tril(np.ones((3, 3)), -1),
    ],
    ids=["definite", "singular", "asymmetric"],
)
@pytest.mark.parametrize("units", [UNITS, np.ones(3)], ids=["mixed", "plain"])
def test_a_quadratic_form_in_a_cone(matrix, units, form):
    scaled = cp.psd_wrap(form(matrix * np.outer(units, units)))
    assert_value(
        lambda x: cp.max(cp.quad_form(x / units, scaled)),
        MATRIX[:, 1],
        MATRIX[:, 1] @ matrix @ MATRIX[:, 1],
    )


def test_a_thin_ellipsoid_that_is_not_along_the_axes():
    gap = 2.0**-36
    matrix, along = np.array([[1, 1], [1, 1 + gap]]), np.array([-1, 1]) / np.sqrt(gap)
    assert_value(lambda t: cp.pos(cp.quad_form(t * along, cp.psd_wrap(matrix))), 3.0, 9.0)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_small_quadratic_form_keeps_its_curvature(sign):
    matrix = sign * 1e-12 * CORRELATION
    x = cp.Variable(3)
    program = build(cp.Minimize(sign * 1e12 * cp.quad_form(x, matrix)), [x == VECTOR])
    assert solve(program, [])[1] == pytest.approx(VECTOR @ CORRELATION @ VECTOR)


def test_a_matrix_that_is_semidefinite_but_for_rounding_is_accepted():
    root = (1e-3 * randn(2, 6, 2)).astype(np.float32)
    basis = np.linalg.qr(np.c_[np.eye(6)[0] + randn(3, 6), randn(3, 6)])[0]
    for matrix in ((root @ root.T).astype(float), np.eye(6) - basis @ basis.T):
        point, size = randn(4, 6), abs(matrix).max()
        assert_value(
            lambda x, m=matrix, s=size: cp.pos(cp.quad_form(x, m)) / s,
            point,
            point @ matrix @ point / size,
        )


def false_claims():
    x, y = cp.Variable(2), cp.Variable(pos=True)
    P, tiny = cp.Parameter((2, 2), PSD=True), 1e-12 * np.eye(2)
    square, saddle = cp.sum_squares(x), np.array([[1, 2], [2, 1]])
    blocks = symmetric_wrap(cp.bmat([[P, 2 * P], [2 * P, P]]))
    return {
        "outside a small ellipsoid": (square, [cp.quad_form(x, tiny) >= 1]),
        "on a small ellipsoid": (square, [cp.quad_form(x, tiny) == 1]),
        "small and concave": (-cp.quad_form(x, tiny), []),
        "small and indefinite": (cp.quad_form(x, 1e-12 * saddle), []),
        "sparse and indefinite": (cp.quad_form(x, sp.csc_array(1e-12 * saddle)), []),
        "indefinite in mixed units": (cp.quad_form(x, np.diag([1, -1e-11])), []),
        "in a perspective": (cp.perspective(-cp.quad_form(x, tiny), y), []),
        "false promise": (square, [cp.quad_form(x, cp.psd_wrap(saddle)) <= 1]),
        "blocks": (cp.quad_form(cp.hstack([x, -x]), blocks), []),
        "trace off the diagonal": (cp.trace(P[::-1]) * square, []),
        "negative cube": (cp.power(-2.0, 3) * square, []),
        "negative denominator": (cp.quad_over_lin(VECTOR, -1.0) * square, []),
        "product of negatives": (-cp.cumprod(-VECTOR)[1] * square, []),
        "exact square": (cp.power(cp.norm(x) - 1, 2, approx=False), []),
        "exponent near zero": (cp.power(cp.norm(x), -1e-5), []),
    }


@pytest.mark.parametrize("name", false_claims())
def test_what_is_convex_only_by_a_false_rule_is_refused(name):
    cost, constraints = false_claims()[name]
    with pytest.raises(ValueError, match=r"not convex|not semidefinite|must be positive"):
        build(cp.Minimize(cost), constraints)


def test_a_false_rule_that_nothing_rests_on_is_harmless():
    assert_value(lambda x: cp.power(cp.norm(x), 2, approx=False), VECTOR, VECTOR @ VECTOR)
    X, x = cp.Variable((2, 2), PSD=True), cp.Variable()
    cost = cp.trace(X[::-1]) + cp.square(cp.trace(X[:1, :1]) + cp.abs(x))
    assert solve(build(cp.Minimize(cost), [np.eye(2) == X]), [])[1] == pytest.approx(1)


@pytest.mark.parametrize("atom", [cp.one_minus_pos, lambda p: cp.geo_mean(1 - p)])
def test_a_weight_that_cvxpy_wrongly_takes_to_be_nonnegative(atom):
    program = build(cp.Minimize(atom(cp.Parameter()) * cp.square(cp.Variable())))
    good, bad = program.cone_data([double([0.25, 3])]).P
    assert good.item() == 1.5
    assert bad.isnan().all()


def test_a_small_real_part_is_not_dropped():
    x = cp.Variable()
    with pytest.raises(ValueError, match="overlooks real parts"):
        build(cp.Minimize(cp.abs((5e-6 + 2e-5j) * (1j * x) - 1)))


def test_an_atom_of_a_zeroth_power_fills_its_whole_shape():
    (x,) = nearest(3, lambda x: [x >= cp.exp(x**0)])(double([0, 0, 0]))
    np.testing.assert_allclose(x, np.e, atol=1e-6)
    assert_value(
        lambda x: cp.norm(x**0) + cp.sum(cp.cumsum(x**0)) + x[0], VECTOR, 3**0.5 + 6 + VECTOR[0]
    )


@pytest.mark.parametrize("constant", [True, False])
@pytest.mark.parametrize(
    ("atom", "point", "expected"),
    [
        (lambda x: cp.pnorm(x, 50), 1e-9 * VECTOR, 1e-9 * np.linalg.norm(VECTOR, 50)),
        (lambda x: cp.pnorm(x, -50), 1e9 * VECTOR, 1e9 * np.linalg.norm(VECTOR, -50)),
        (lambda x: cp.pnorm(x, np.e, max_denom=4), VECTOR, np.linalg.norm(VECTOR, np.e)),
        (lambda x: cp.geo_mean(x, [1, 1e-4]), np.array([1, 1e9]), 1e9 ** (1e-4 / 1.0001)),
        (
            cp.log_det,
            CORRELATION * np.outer(UNITS, UNITS),
            np.log(np.linalg.det(CORRELATION) * UNITS.prod() ** 2),
        ),
        (
            cp.tr_inv,
            CORRELATION * np.outer(UNITS, UNITS),
            np.linalg.inv(CORRELATION).diagonal() @ UNITS**-2,
        ),
        (cp.tr_inv, 1e9 * np.eye(2) + np.triu(np.full((2, 2), 1e-6)), 2e-9),
    ],
)
def test_functions_of_data_in_any_units(atom, point, expected, constant):
    assert coefficient(atom, point, constant) == pytest.approx(expected, rel=1e-10, abs=0)


def test_large_whole_numbers_do_not_cancel_but_rounding_does():
    x, start = cp.Variable(), 1_700_000_000_000_000
    assert solve(build(cp.Minimize(x), [x + start >= start + 20]), [])[1] == pytest.approx(20)
    assert len(build(cp.Minimize(x), [0.1 * x + 0.2 * x - 0.3 * x <= 1]).pattern.A_rows) == 0


def test_the_sum_of_more_entries_than_there_are_is_not_unbounded():
    layer = nearest(3, penalty=lambda x: cp.sum_largest(x, 5))
    np.testing.assert_allclose(layer(double([1, 2, 3]))[0], [0.5, 1.5, 2.5], atol=1e-6)


@pytest.mark.parametrize("k", [0.5, 2.5, 3, 3.5, 100])
def test_any_count_of_largest(k):
    assert_value(lambda x: cp.sum_largest(x, k, axis=1), CUBE, largest(CUBE, k, 1))
    assert_value(lambda x: cp.sum_smallest(x, k), VECTOR, -largest(-VECTOR, k, 0))
    eigenvalues = np.linalg.eigvalsh(STACK)
    assert_value(lambda x: cp.lambda_sum_largest(x, k), STACK, largest(eigenvalues, k, 1))


@pytest.mark.parametrize(("M", "expected"), [(0, 0 * VECTOR), (np.inf, VECTOR**2)])
def test_any_threshold_of_huber(M, expected):
    assert_value(lambda x: cp.huber(x, M) + 1, VECTOR, expected + 1)


@pytest.mark.parametrize(
    "atom",
    [lambda x: x**1.6, lambda x: x ** (4 / 3), lambda x: x**1.5, lambda x: -cp.geo_mean(x)],
)
def test_a_domain_is_kept(atom):
    x = cp.Variable()
    program = build(cp.Minimize(cp.square(x + 5) + atom(x)))
    assert solve(program, [])[1] == pytest.approx(25)


def test_a_domain_that_is_stated_gets_no_second_row():
    x, y = cp.Variable(), cp.Variable(nonneg=True)
    assert build(cp.Minimize(x**1.6 + y**1.6), [x >= 0]).pattern.cones.nonnegative == 2


@pytest.mark.parametrize("name", ["kl_div", "rel_entr"])
def test_a_divergence_broadcasts(name):
    expected = getattr(scipy.special, name)(MATRIX, VECTOR[:, None])
    assert_value(lambda x: getattr(cp, name)(x, VECTOR[:, None]), MATRIX, expected)


REDUCTIONS = {
    "sum_squares": (cp.sum_squares, lambda x, **how: np.sum(x**2, **how)),
    "max": (cp.max, np.max),
    "geo_mean": (cp.geo_mean, lambda x, **how: np.exp(np.mean(np.log(x), **how))),
    "norm1": (cp.norm1, np.sum),
    "norm_inf": (cp.norm_inf, np.max),
    "pnorm": (cp.pnorm, lambda x, **how: np.sum(x**2, **how) ** 0.5),
    "sum": (cp.sum, np.sum),
    "log_sum_exp": (cp.log_sum_exp, scipy.special.logsumexp),
    "min": (cp.min, np.min),
    "prod": (cp.prod, np.prod),
}


@pytest.mark.parametrize(
    ("name", "gp"),
    [(name, False) for name in REDUCTIONS if name != "prod"]
    + [(name, True) for name in REDUCTIONS if name not in ("log_sum_exp", "min")],
)
def test_a_reduction_along_any_axes(name, gp):
    atom, reference = REDUCTIONS[name]
    axes = [None, 0, -2] + [(2, 0)] * ("norm" not in name)
    for axis, keepdims in itertools.product(axes, [False, True]):
        how = {"axis": axis, "keepdims": keepdims}
        expected = np.maximum(reference(CUBE, **how), 0.1)

        def in_a_cone(x, how=how):
            f = atom(x, **how)
            return cp.maximum(f, 0.1) if gp or f.is_convex() else f

        assert_value(in_a_cone, CUBE, expected, gp)


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: x + x[0] + 1,
        lambda x: x @ CUBE.mT,
        lambda x: MATRIX.T @ x,
        lambda x: x @ CUBE[0, 0],
        lambda x: x[0] + x[1, :, :1],
        lambda x: (x[0, :1, :1] + 1)[0],
    ],
)
def test_a_posynomial_of_any_shape(formula):
    assert_value(formula, CUBE, formula(CUBE), gp=True)


def test_what_has_no_form_in_logarithms_is_refused():
    x, whole = cp.Variable(2, pos=True), cp.Variable(pos=True, integer=True)
    for objective, reason in [
        (cp.Minimize(cp.sum(cp.diag(x))), "has zeros"),
        (cp.Maximize(cp.log1p(x[0])), "no convex form"),
        (cp.Minimize(whole + 2 / whole), "integer"),
    ]:
        with pytest.raises(ValueError, match=reason):
            build(objective, gp=True)


@pytest.mark.parametrize("parametric", [False, True])
def test_a_perspective_scales_the_bounds_of_its_variable(parametric):
    """With x <= s/2 binding, the cost is 3s/2 + (s/2 - 3)² + (s/2 - 2)², until x reaches 1/2."""
    top = cp.Parameter() if parametric else 0.5
    x, s = cp.Variable(2, bounds=[0, top]), cp.Variable(nonneg=True)
    cost = cp.perspective(cp.sum_squares(x) + 1, s) + cp.sum_squares(x - np.array([3, 2]))
    program = Program(cp.Problem(cp.Minimize(cost)), [top] * parametric, [s])
    assert solve(program, [0.5] * parametric)[0][0] == pytest.approx(1, abs=1e-6)


def test_support_functions():
    y, Y = cp.Variable(3), cp.Variable((3, 3))
    ball = cp.suppfunc(y, [cp.quad_form(y, CORRELATION) <= 1])
    radius = np.sqrt(VECTOR @ np.linalg.solve(CORRELATION, VECTOR))
    assert_value(ball, VECTOR, radius)
    assert coefficient(ball, 1e-10 * VECTOR, True) == pytest.approx(1e-10 * radius, abs=1e-16)
    assert y.value is None
    spectraplex = cp.suppfunc(Y, [Y >> 0, Y == Y.T, cp.trace(Y) == 1])
    assert_value(spectraplex, STACK[0], np.linalg.eigvalsh(STACK[0])[-1])
    assert_value(
        cp.suppfunc(y, [cp.log_sum_exp(y) <= 0]), VECTOR, VECTOR @ np.log(VECTOR / VECTOR.sum())
    )
    with pytest.raises(ValueError, match="must have the size"):
        build(cp.Minimize(ball(cp.Variable(2))))
    for atom in (cp.quad_form(y, np.diag(UNITS**2)), cp.pnorm(y, np.pi), cp.sum_largest(y, 4)):
        with pytest.raises(ValueError, match="does not state"):
            build(cp.Minimize(cp.suppfunc(y, [atom <= 1])(cp.Variable(3))))
