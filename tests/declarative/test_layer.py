import copy
import math

import cvxpy as cp
import pytest
import torch
from torch.testing import assert_close

from optlayers import (
    ConvexLayer,
    DeclarativeLayer,
    GradientWarning,
    SolveError,
    SolveWarning,
    Status,
)


def normal(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(*shape, dtype=torch.float64, generator=generator)


def distance(x, z, *_):
    return (x - z).square().sum(-1)


def sphere(x, *_):
    return x.square().sum(-1, keepdim=True) - 1


def assert_same_map(found, expected, *inputs):
    assert_close(found, expected, atol=1e-7, rtol=1e-6)
    weights = normal(*found.shape, seed=9).to(found.dtype)
    gradients = (
        torch.autograd.grad(x, inputs, weights, retain_graph=True) for x in (found, expected)
    )
    assert_close(*gradients, atol=1e-6, rtol=1e-5)


def test_projection_onto_a_sphere_with_two_batch_axes():
    z = normal(2, 3, 4).requires_grad_()
    (x,) = DeclarativeLayer(distance, equality=sphere)(normal(2, 3, 4, seed=1), z)
    assert_same_map(x, z / z.norm(dim=-1, keepdim=True), z)


def test_lowest_eigenvector_even_from_the_highest():
    root = normal(8, 5, 5).requires_grad_()
    vectors = torch.linalg.eigh(root + root.mT).eigenvectors
    layer = DeclarativeLayer(lambda x, M: torch.einsum("...i,...ij,...j", x, M, x), sphere)
    (x,) = layer(vectors[..., -1], root + root.mT)
    lowest = vectors[..., 0]
    assert_same_map(x, lowest * (lowest * x).sum(-1, keepdim=True).sign(), root)


def test_the_start_chooses_the_well():
    a = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    start = torch.tensor([[-3.0], [-0.82], [-0.01], [0.01], [0.81], [30.0]])
    (x,) = DeclarativeLayer(lambda x, a: (x**2 - a).square().sum(-1))(start, a)
    assert_same_map(x, start.sign().double() * a.sqrt(), a)


@pytest.mark.parametrize(("f_unit", "c_unit"), [(1, 1), (1e-8, 1e5), (1e8, 1e-5)])
def test_active_and_slack_bounds_in_any_units(f_unit, c_unit):
    z, cap = normal(16, 6).requires_grad_(), (0.1 + normal(6).abs()).requires_grad_()
    layer = DeclarativeLayer(
        lambda x, z, cap: f_unit * distance(x, z),
        inequality=lambda x, z, cap: c_unit * torch.cat([x - cap, -x], -1),
    )
    assert_same_map(layer(torch.zeros(16, 6), z, cap)[0], z.clamp(min=0).minimum(cap), z, cap)


def test_staying_outside_a_ball():
    z = (0.7 * normal(16, 2)).requires_grad_()
    (x,) = DeclarativeLayer(distance, inequality=lambda x, z: -sphere(x))(torch.ones(16, 2), z)
    assert_same_map(x, z / z.norm(dim=-1, keepdim=True).clamp(max=1), z)


@pytest.mark.parametrize("power", [1, 2, 3])
def test_concave_objectives_end_on_a_bound(power):
    layer = DeclarativeLayer(lambda x: -(x**power).sum(-1), inequality=lambda x: x - 2)
    assert_close(layer(torch.tensor([0.5, 1.0]))[0], torch.tensor([2.0, 2.0]))


def test_softmax_stays_in_the_domain_of_its_logarithm():
    z = (3 * normal(8, 5)).requires_grad_()
    layer = DeclarativeLayer(
        lambda x, z: (x * (x.log() - z)).sum(-1), lambda x, z: x.sum(-1, keepdim=True) - 1
    )
    assert_same_map(layer(torch.full((8, 5), 0.2), z)[0], z.softmax(-1), z)


def test_a_steep_start_beside_a_pole_is_no_solution():
    layer = DeclarativeLayer(lambda x: (x - x.log()).sum(-1))
    assert_close(layer(torch.tensor([1e-20, 3.0]))[0], torch.ones(2))


def test_repeated_constraints():
    z = normal(4, 3).requires_grad_()
    layer = DeclarativeLayer(distance, lambda x, z: torch.stack([x.sum(-1), 2 * x.sum(-1)], -1))
    assert_same_map(layer(torch.ones(4, 3), z)[0], z - z.mean(-1, keepdim=True), z)


@pytest.mark.parametrize("weight", [0, 1])
def test_variables_that_the_objective_leaves_out(weight):
    z = 2 + normal(6, 2).abs()
    layer = DeclarativeLayer(
        lambda x, z: weight * (x[..., 0].exp() - 3 * x[..., 0]),
        lambda x, z: x[..., weight:] ** 3 + weight * x[..., :1] - z,
    )
    (x,) = layer(torch.ones(6, 2 + weight), z)
    assert_close(x[:, weight:] ** 3, z - weight * math.log(3))


@pytest.mark.parametrize("curvature", [1.0, 0.01])
def test_matches_convex_layer(curvature):
    x, q, G, h = cp.Variable(6), cp.Parameter(6), cp.Parameter((8, 6)), cp.Parameter(8)
    constraints = [cp.sum(x) == 0, G @ x <= h, cp.norm(x) <= 1]
    problem = cp.Problem(cp.Minimize(curvature * cp.sum_squares(x) + q @ x), constraints)
    layer = DeclarativeLayer(
        lambda x, q, G, h: (x * (curvature * x + q)).sum(-1),
        lambda x, q, G, h: x.sum(-1, keepdim=True),
        lambda x, q, G, h: torch.cat([x @ G.T - h, sphere(x)], -1),
    )
    inputs = [t.requires_grad_() for t in (normal(12, 6), normal(8, 6, seed=1), normal(8).abs())]
    (expected,) = ConvexLayer(problem, [q, G, h], [x])(*inputs)
    assert_same_map(layer(torch.zeros(12, 6), *inputs)[0], expected, *inputs)


def test_two_derivatives_are_exact_and_a_third_is_not_a_number():
    z = normal(3).requires_grad_()
    layer = DeclarativeLayer(distance, sphere)

    def through(z):
        return layer(torch.ones(3), z)[0][0]

    def closed(z):
        return z[0] / z.norm()

    assert_close(*(torch.autograd.functional.hessian(f, z) for f in (through, closed)))
    assert_close(*(torch.func.jvp(f, (z,), (normal(3, seed=1),)) for f in (through, closed)))
    assert_close(*(torch.func.grad(f)(z) for f in (through, closed)))
    derivative = through(z)
    for _ in range(3):
        derivative = torch.autograd.grad(derivative, z, create_graph=True)[0][0]
    assert derivative.isnan()


class Energy(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.centre = torch.nn.Linear(2, 3)

    def forward(self, x, features):
        return distance(x, self.centre(features))


def test_a_float32_network_as_the_objective_is_trained():
    layer, features = copy.deepcopy(DeclarativeLayer(Energy())), normal(4, 2).float()
    (x,) = layer(torch.zeros(4, 3), features)
    assert x.dtype == torch.float32
    assert_same_map(x, layer.objective.centre(features), *layer.parameters())


def test_inference_mode_and_an_empty_batch():
    layer = DeclarativeLayer(distance, sphere)
    with torch.inference_mode():
        assert_close(layer(torch.ones(2), torch.tensor([3.0, 4.0]))[0], torch.tensor([0.6, 0.8]))
    assert layer(torch.ones(0, 2), torch.ones(0, 2))[0].shape == (0, 2)


def test_own_solver_is_refined_and_checked():
    z = normal(5, 3).requires_grad_()

    def layer(solver):
        return DeclarativeLayer(distance, inequality=lambda x, z: -x, solver=solver)

    (x,) = layer(lambda start, z: z.relu().numpy() + 1e-5)(torch.ones(5, 3), z)
    assert_same_map(x, z.relu(), z)
    with pytest.raises(SolveError, match="not near a local minimum"):
        layer(lambda start, z: start)(torch.ones(5, 3), z)
    farthest = DeclarativeLayer(distance, sphere, solver=lambda start, z: -z / z.norm())
    assert farthest.solve(torch.ones(3), z[0]).status == Status.UNCONVERGED


@pytest.mark.parametrize("objective", [lambda x: x, lambda x: x**3, lambda x: -(x**2), torch.exp])
def test_a_problem_without_a_minimum_fails(objective):
    layer = DeclarativeLayer(lambda x: objective(x).sum(-1), max_iterations=110)
    assert layer.solve(torch.ones(1)).status == Status.UNCONVERGED


def test_failures_are_named_or_masked_and_leave_the_rest_alone():
    def layer(**options):
        return DeclarativeLayer(
            lambda x, z, gain, r: distance(x, gain * z),
            lambda x, z, gain, r: sphere(x) + 1 - r,
            max_iterations=60,
            **options,
        )

    z, gain = normal(4, 2), normal(2, seed=1).requires_grad_()
    z[2, 0], squared_radius = torch.nan, torch.tensor([[1.0], [-1.0], [1.0], [1.0]])
    inputs = torch.ones(4, 2), z.requires_grad_(), gain, squared_radius
    with pytest.raises(SolveError, match=r"(?s)INVALID, sample 2.*UNCONVERGED, sample 1") as caught:
        layer()(*inputs)
    assert caught.value.solution.variables[0][1:3].isnan().all()
    with pytest.warns(SolveWarning, match="2 of 4"):
        (x,) = layer(on_failure="mask")(*inputs)
    expected = torch.zeros_like(x)
    expected[[0, 3]] = torch.nn.functional.normalize(gain * z[[0, 3]])
    assert_same_map(x, expected, z, gain)


def test_a_flat_minimum_warns_of_its_gradient():
    layer = DeclarativeLayer(lambda x, r: (x.square().sum(-1) - r) ** 2)
    with pytest.warns(GradientWarning, match="flat"):
        (x,) = layer(torch.tensor([1.0, 0.0]), torch.tensor(4.0, requires_grad=True))
    assert x.norm().item() == pytest.approx(2)


def test_wrong_shapes_name_the_function():
    with pytest.raises(ValueError, match=r"objective returned shape \(\).*must return \(4,\)"):
        DeclarativeLayer(lambda x: x.square().sum())(torch.ones(4, 2))
    with pytest.raises(ValueError, match=r"equality returned shape \(4,\).*\(4, k\)"):
        DeclarativeLayer(distance, distance)(torch.ones(4, 2), 0.0)
