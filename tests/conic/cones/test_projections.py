"""Projections against their defining properties, and Jacobians against finite differences."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from optlayers._conic.cones import Cones, project_onto_dual, projection_jacobian

CONES = {
    "polyhedral": Cones(zero=2, nonnegative=3),
    "second_order": Cones(second_order=(3, 1, 5, 3)),
    "semidefinite": Cones(semidefinite=(3, 1, 2, 3)),
    "exponential": Cones(exponential=2),
    "power": Cones(power=(0.3, 0.5, 0.9)),
    "mixed": Cones(1, 2, (2, 4, 2), (2,), 1, (0.25,)),
}
each_cone = pytest.mark.parametrize("cones", CONES.values(), ids=CONES)
ROOTED = [Cones(exponential=1), *(Cones(power=(alpha,)) for alpha in (0.01, 0.3, 0.5, 0.97))]


def draw(*shape, seed=0, decades=0, dtype=torch.float64):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(shape) * 10 ** rng.uniform(-decades, decades, shape)
    return torch.tensor(values, dtype=dtype)


def nearest_by_clarabel(cones, v):
    """Π(v) = v + (the projection of -v onto K)."""
    s = cp.Variable(cones.rows)
    at = cones.zero + cones.nonnegative
    constraints = [s[i] == 0 if i < cones.zero else s[i] >= 0 for i in range(at)]
    for size in cones.second_order:
        constraints.append(cp.SOC(s[at], s[at + 1 : at + size]) if size > 1 else s[at] >= 0)
        at += size
    for side in cones.semidefinite:
        matrix = cp.Variable((side, side), PSD=True)
        for i, j in zip(*np.triu_indices(side), strict=True):
            constraints.append(s[at] == matrix[i, j] * (1 if i == j else np.sqrt(2)))
            at += 1
    for alpha in (None,) * cones.exponential + cones.power:
        triple = s[at], s[at + 1], s[at + 2]
        constraints.append(cp.PowCone3D(*triple, alpha) if alpha else cp.ExpCone(*triple))
        at += 3
    cp.Problem(cp.Minimize(cp.sum_squares(s + v)), constraints).solve(cp.CLARABEL)
    return v + s.value


@each_cone
def test_projection_matches_clarabel(cones):
    for v in draw(4, cones.rows):
        np.testing.assert_allclose(
            project_onto_dual(cones, v), nearest_by_clarabel(cones, v.numpy()), atol=1e-3
        )


@each_cone
@pytest.mark.parametrize("decades", [0, 3, 12])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_moreau_decomposition_and_idempotence(cones, decades, dtype):
    v = draw(2000, cones.rows, decades=decades, dtype=dtype)
    v[::7] *= draw(*v[::7].shape, seed=1) > -0.5  # faces, edges and the origin
    assert_decomposes(cones, v)


@each_cone
@settings(derandomize=True, deadline=None, max_examples=60)
@given(data=st.data())
def test_moreau_decomposition_and_idempotence_at_awkward_points(cones, data):
    """Ties, zeros and points on a boundary, which random draws miss."""
    sizes = st.floats(1e-30, 1e30)
    entries = st.integers(-2, 2) | sizes | sizes.map(lambda size: -size)
    v = data.draw(st.lists(entries, min_size=cones.rows, max_size=cones.rows))
    assert_decomposes(cones, torch.tensor([v], dtype=torch.float64))


def assert_decomposes(cones, v):
    size = v.abs().amax(1, keepdim=True).clamp(min=1e-30)
    y, rounding = project_onto_dual(cones, v), 100 * torch.finfo(v.dtype).eps
    assert ((project_onto_dual(cones, y) - y).abs() / size).max() < rounding
    assert (project_onto_dual(cones, v - y).abs() / size).max() < rounding
    assert ((y / size) * ((v - y) / size)).sum(1).abs().max() < rounding
    assert ((projection_jacobian(cones, v)(v) - y).abs() / size).max() < rounding


@pytest.mark.parametrize("cones", ROOTED)
@pytest.mark.parametrize("spread", [1, 30, 300])
def test_root_finding_recovers_planted_parts(cones, spread):
    rho, a, c = spread * draw(5000), *draw(2, 5000, seed=1, decades=6).abs()
    if cones.exponential:
        rho = rho.clamp(-300, 300)
        inside = torch.stack([rho, torch.ones_like(rho), rho.exp()], 1)
        polar = torch.stack([torch.ones_like(rho), 1 - rho, -(-rho).exp()], 1)
    else:
        rho, alpha, beta = rho.clamp(-300, 300), cones.power[0], 1 - cones.power[0]
        sign = draw(5000, seed=2).sign()
        inside = torch.stack([(beta * rho).exp(), (-alpha * rho).exp(), sign], 1)
        polar = torch.stack([-alpha * (-beta * rho).exp(), -beta * (alpha * rho).exp(), sign], 1)
    inside = inside * (a / inside.norm(dim=1))[:, None]
    polar = polar * (c / polar.norm(dim=1))[:, None]
    error = (project_onto_dual(cones, -inside - polar) + polar).norm(dim=1) / (a + c)
    assert error.max() < 1e-14


@each_cone
def test_jacobian_matches_differences(cones):
    v, z = draw(2, 300, cones.rows, decades=1)
    slope = (project_onto_dual(cones, v + 1e-7 * z) - project_onto_dual(cones, v - 1e-7 * z)) / 2e-7
    torch.testing.assert_close(projection_jacobian(cones, v)(z), slope, atol=1e-5, rtol=1e-5)


@each_cone
def test_function_of_the_jacobian(cones):
    v, z = draw(20, cones.rows), draw(3, 20, cones.rows, seed=1)
    D = projection_jacobian(cones, v)
    torch.testing.assert_close(D.map(lambda d: 2 + d * d)(z), 2 * z + D(D(z)))


@each_cone
def test_three_derivatives_in_both_modes(cones):
    v, z = draw(2, 3, cones.rows, seed=3)
    v.requires_grad_()
    options = {"fast_mode": True}
    assert torch.autograd.gradcheck(
        partial(project_onto_dual, cones), v, check_forward_ad=True, **options
    )
    assert torch.autograd.gradgradcheck(
        partial(project_onto_dual, cones), v, check_fwd_over_rev=True, **options
    )
    assert torch.autograd.gradgradcheck(
        lambda v: projection_jacobian(cones, v)(z) + v, v, **options
    )


def test_function_transforms_agree():
    cones = CONES["mixed"]
    v, z = draw(2, cones.rows, seed=4)

    def slope(v):
        return projection_jacobian(cones, v)(z)

    expected = torch.autograd.functional.jacobian(slope, v)
    for outer in (torch.func.jacrev, torch.func.jacfwd):
        torch.testing.assert_close(outer(slope)(v), expected)
        for inner in (torch.func.jacrev, torch.func.jacfwd):
            hessian = outer(inner(lambda v: z @ project_onto_dual(cones, v)))(v)
            torch.testing.assert_close(hessian, expected)
    both = torch.stack([v, -v])
    torch.testing.assert_close(torch.vmap(slope)(both), slope(both))

    def bend(v):
        return torch.func.jvp(
            lambda v: torch.func.jvp(partial(project_onto_dual, cones), (v,), (z,))[1], (v,), (z,)
        )[1]

    assert torch.autograd.gradcheck(bend, v.requires_grad_(), fast_mode=True)


def by_autograd(f):
    return lambda t: torch.autograd.grad(f(t), t, create_graph=True)[0]


@pytest.mark.parametrize(
    "derivatives",
    [
        [by_autograd] * 4,
        [torch.func.grad] * 4,
        [torch.func.jacfwd] * 4,
        [torch.func.jacfwd, torch.func.jacrev, by_autograd, by_autograd],
    ],
    ids=["autograd", "reverse", "forward", "mixed"],
)
def test_the_third_derivative_is_exact_and_a_fourth_raises(derivatives):
    """The height of the projection of (0, 1, t) is √(1 + t²)/2."""
    cones, axes = Cones(second_order=(3,)), torch.eye(3, dtype=torch.float64)
    t = torch.tensor(0.75, dtype=torch.float64, requires_grad=True)

    def f(t):
        return project_onto_dual(cones, axes[1] + t * axes[2])[0]

    for derivative in derivatives[:3]:
        f = derivative(f)
    torch.testing.assert_close(f(t), -1.5 * t / (1 + t * t) ** 2.5)
    with pytest.raises(NotImplementedError, match="up to order 3"):
        derivatives[3](f)(t)


def test_repeated_eigenvalues_have_exact_derivatives():
    cones = Cones(semidefinite=(4,))
    v = torch.diag(torch.tensor([2.0, 2.0, -1.0, -1.0]))[np.triu_indices(4)].double()
    assert torch.autograd.gradcheck(partial(project_onto_dual, cones), v.requires_grad_())
    assert torch.autograd.gradgradcheck(partial(project_onto_dual, cones), v)


@each_cone
def test_derivatives_are_finite_on_faces_and_over_many_decades(cones):
    v = draw(3000, cones.rows, decades=8) * (draw(3000, cones.rows, seed=1) > -0.3)
    v[:500] = v[:500].sign()
    z = draw(*v.shape, seed=2)
    (first,) = torch.autograd.grad(
        project_onto_dual(cones, v.requires_grad_()), v, z, create_graph=True
    )
    assert (first.norm(dim=1) <= z.norm(dim=1) * (1 + 1e-12)).all()
    if first.requires_grad:
        assert torch.autograd.grad(first.sum(), v)[0].isfinite().all()


@each_cone
def test_nan_stays_in_its_sample(cones):
    v = draw(3, cones.rows)
    expected = project_onto_dual(cones, v)
    v[1] = torch.nan
    assert project_onto_dual(cones, v)[1].isnan().all()
    torch.testing.assert_close(project_onto_dual(cones, v)[::2], expected[::2], atol=1e-15, rtol=0)
