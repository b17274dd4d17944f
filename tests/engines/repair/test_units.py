"""Problems with closed forms, in units far from one. A family takes the scale s."""

import cvxpy as cp
import pytest
import torch

from optlayers import ConvexLayer
from tests.support.closed_forms import assert_follows, minimize

N = 6
x, X = cp.Variable(N), cp.Variable((3, 3), symmetric=True)
w, t = cp.Parameter(N, pos=True), cp.Parameter(pos=True)


def draw(*shape):
    return 2 ** (2 * torch.rand(4, *shape, dtype=torch.float64) - 1)


def spread(s):
    return s ** torch.linspace(0, 1, N, dtype=torch.float64) * draw(N)


def shares(v):
    return v / v.sum()


def inverses(s):
    problem = minimize(w @ cp.inv_pos(x), cp.sum(x) <= t)
    return problem, [x], {w: draw(N), t: s * draw()}, lambda w, t: [t * shares(w.sqrt())]


def logarithms(s):
    problem = minimize(-w @ cp.log(x), cp.sum(x) <= t)
    return problem, [x], {w: draw(N), t: s * draw()}, lambda w, t: [t * shares(w)]


def exponentials(s):
    return minimize(cp.sum(cp.exp(x)) - w @ x), [x], {w: s * draw(N)}, lambda w: [w.log()]


def squared_ball(s):
    problem = minimize(-w @ x, cp.sum_squares(x) <= t)
    return problem, [x], {w: draw(N), t: s * draw()}, lambda w, t: [t.sqrt() * w / w.norm()]


def water_filling(s):
    def formula(noise, power):
        level = ((noise.sort().values.cumsum(0) + power) / torch.arange(1, N + 1)).min()
        return [(level - noise).relu()]

    problem = minimize(-cp.sum(cp.log(w + x)), x >= 0, cp.sum(x) <= t)
    return problem, [x], {w: s * draw(N), t: s * draw()}, formula


def geometric_mean(s):
    problem = minimize(-cp.geo_mean(x), w @ x <= t)
    return problem, [x], {w: spread(s), t: draw()}, lambda w, t: [t / N / w]


def log_sum_exp(s):
    problem = minimize(-w @ x, cp.log_sum_exp(x) <= 0)
    return problem, [x], {w: spread(s)}, lambda w: [shares(w).log()]


def price_of_roots(s):
    def formula(w, t):
        return [t * shares(w**2), w.norm() / 2 / t.sqrt()]

    budget = cp.sum(x) <= t
    outputs = [x, budget.dual_variables[0]]
    return minimize(-w @ cp.sqrt(x), budget), outputs, {w: draw(N), t: s * draw()}, formula


def tie_break(s):
    problem = minimize(cp.sum(x) + t * cp.sum_squares(x - w), cp.sum(x) >= 20)
    return problem, [x], {w: draw(N), t: s * draw()}, lambda w, t: [w + (20 - w.sum()) / N]


def trace_of_inverse(s):
    def formula(w, t):
        return [torch.diag(t * shares(w[:3].sqrt()) / w[:3])]

    problem = minimize(cp.tr_inv(X), w[:3] @ cp.diag(X) <= t)
    return problem, [X], {w: draw(N), t: s * draw()}, formula


FAMILIES = [
    inverses,
    logarithms,
    exponentials,
    squared_ball,
    water_filling,
    geometric_mean,
    log_sum_exp,
    price_of_roots,
    tie_break,
    trace_of_inverse,
]


def check(family, scale, backend):
    problem, outputs, inputs, formula = family(scale)
    layer = ConvexLayer(problem, list(inputs), outputs, backend=backend)
    assert_follows(layer, formula, *inputs.values())


@pytest.mark.parametrize("scale", [1e-8, 1e-5, 1e4, 1e9])
@pytest.mark.parametrize("family", FAMILIES)
def test_units_do_not_matter(family, scale):
    check(family, scale, "auto")


@pytest.mark.parametrize("backend", ["pdhg", "unrolled", "cvxpylayers"])
def test_every_backend_is_held_to_the_same_standard(backend):
    check(inverses, 1e6, backend)


def test_tiny_weights_on_logarithms():
    layer = ConvexLayer(minimize(-w @ cp.log(x), cp.sum(x) == 1), [w], [x])
    weights = torch.tensor([[1, 0.3, 1e-4, 1e-8, 1e-11, 1e-14]], dtype=torch.float64)
    assert_follows(layer, lambda w: [shares(w)], weights)


@pytest.mark.parametrize("orders", [4, 5])
def test_a_precision_matrix_of_features_in_mixed_units(orders):
    S, root = cp.Parameter((3, 3)), torch.randn(4, 3, 8, dtype=torch.float64)
    layer = ConvexLayer(minimize(cp.trace(S @ X) - cp.log_det(X)), [S], [X])
    root *= torch.logspace(-orders, orders, 3)[:, None]
    assert_follows(layer, lambda S: [2 * (S + S.T).inverse()], root @ root.mT)


def test_the_median_of_numbers_with_a_large_offset():
    median, values = cp.Variable(), cp.Parameter(5)
    layer = ConvexLayer(minimize(cp.norm1(values - median)), [values], [median])
    given = 1.7e9 + torch.tensor([[-1.3, -0.2, 0, 0.4, 1]] * 3, dtype=torch.float64)
    assert_follows(layer, lambda values: [values.median()], given)


def test_control_with_a_very_short_time_step():
    step, state, u, q = 1e-5, cp.Variable((11, 2)), cp.Variable(10), cp.Parameter(2, pos=True)
    A, b = torch.tensor([[1, step], [0, 1]]).double(), torch.tensor([0, step]).double()
    motion = state[1:] == state[:-1] @ A.T.numpy() + cp.outer(u, b.numpy())
    cost = cp.sum(cp.square(state) @ q) + 1e-3 * cp.sum_squares(u)
    layer = ConvexLayer(minimize(cost, state[0] == 1, motion, cp.abs(u) <= 10), [q], [u])

    def riccati(q):
        value = q.diag()
        for _ in range(10):
            gain = b @ value @ A / (1e-3 + b @ value @ b)
            value = q.diag() + A.T @ value @ (A - b.outer(gain))
        return [-gain.sum()]

    assert_follows(lambda q: [layer(q)[0][:, 0]], riccati, draw(2))


def test_a_perfect_fit_to_nearly_collinear_columns():
    fit, A, b = cp.Variable(4), cp.Parameter((8, 4)), cp.Parameter(8)
    U, _, V = torch.linalg.svd(draw(8, 4).log(), full_matrices=False)
    matrix = U * torch.logspace(0, -7, 4) @ V

    def formula(A, b):
        Q, R = torch.linalg.qr(A)
        return [torch.linalg.solve(R, Q.T @ b)]

    layer = ConvexLayer(minimize(cp.sum_squares(A @ fit - b)), [A, b], [fit])
    assert_follows(layer, formula, matrix, (matrix @ draw(4, 1))[..., 0])
