import weakref

import cvxpy as cp
import pytest
import torch

from optlayers import ADMM, PDG, PDHG, ConvexLayer, GradientWarning
from optlayers._conic.cones import Cones
from optlayers._conic.standard_form import ConeData
from optlayers._engines.pytorch import halpern, unrolled
from optlayers._engines.pytorch.engine import TorchEngine
from tests.support.layers import ball_layer, close, double, normalize
from tests.support.planted import plant

FLAT, CURVED = Cones(zero=1, nonnegative=5), Cones(1, 2, (3,), (2,))
IN_TORCH = PDHG(gradient="unrolled", engine="torch")


def tracked(data):
    return ConeData(*(part.clone().requires_grad_() for part in data))


def along(planted):
    """The data as a function of one step for each sample, along which P stays symmetric."""
    pairs = list(zip(planted.data, planted.direction, strict=True))
    return lambda t: ConeData(*(part + t[: len(part)] * change for part, change in pairs))


@pytest.mark.parametrize(
    ("kind", "cones", "seed", "steps"),
    [
        (PDHG, FLAT, 0, 1),
        (PDHG, FLAT, 5, 90),
        (PDHG, CURVED, 10, 45),
        (ADMM, FLAT, 15, 45),
        (PDG, FLAT, 20, 45),
    ],
)
def test_a_fixed_number_of_steps_has_its_exact_derivatives(kind, cones, seed, steps):
    planted = plant(seed, 2, cones)
    engine = TorchEngine(planted.pattern, kind(gradient="unrolled", steps=steps))
    t = torch.zeros(2, 1, dtype=torch.float64, requires_grad=True)

    def run(t):
        return torch.cat(engine.solve(along(planted)(t))[:2], 1)

    assert torch.autograd.gradcheck(run, t, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(run, t, fast_mode=True)


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize(
    ("kind", "cones", "seed"),
    [(PDHG, FLAT, 0), (PDHG, CURVED, 5), (ADMM, CURVED, 10), (PDG, FLAT, 15)],
)
def test_the_derivative_converges_even_from_the_solution(kind, cones, seed, warm):
    planted = plant(seed, 2, cones)
    data = tracked(planted.data)
    engine = TorchEngine(planted.pattern, kind(gradient="unrolled"))
    x, y, _ = engine.solve(data, planted.point if warm else None)
    gradients = torch.autograd.grad(x.sum() + y.sum(), data, materialize_grads=True)
    slope = sum((g * d).sum(1) for g, d in zip(gradients, planted.direction, strict=True))
    torch.testing.assert_close(slope, torch.cat(planted.tangent, 1).sum(1), rtol=1e-4, atol=1e-4)


def test_second_derivatives_in_a_matrix_match_the_formula():
    x, A = cp.Variable(2), cp.Parameter((3, 2))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - 1)))
    layer = ConvexLayer(problem, [A], [x], backend=IN_TORCH)
    value, direction = torch.randn(2, 2, 3, 2).double()

    def exact(A):
        return torch.linalg.solve(A.mT @ A, A.sum(1))

    found, wanted = (
        torch.autograd.functional.vhp(lambda A, f=f: f(A).square().sum(), value, direction)[1]
        for f in (lambda A: layer(A)[0], exact)
    )
    torch.testing.assert_close(found, wanted, rtol=1e-3, atol=1e-3)


def test_a_curved_cone_has_three_derivatives_and_refuses_a_fourth():
    p = double([1, 2, 2], grad=True)
    found, wanted = ball_layer(backend=IN_TORCH)(p)[0], normalize(p)
    for _ in range(3):
        found, wanted = (
            torch.autograd.grad(x[0], p, create_graph=True)[0] for x in (found, wanted)
        )
        close(found, wanted, 1e-4)
    with pytest.raises(NotImplementedError, match="up to order 3"):
        torch.autograd.grad(found[0], p)


def test_a_derivative_that_has_not_converged_is_warned_of():
    planted = plant(0, 2, FLAT)
    engine = TorchEngine(planted.pattern, PDHG(gradient="unrolled", max_iterations=20))
    with pytest.warns(GradientWarning, match="samples 0, 1 has not converged"):
        engine.solve(tracked(planted.data), planted.point)


def test_a_cotangent_that_outlasts_the_trial_gets_more_steps(monkeypatch):
    planted, noise = plant(0, 2, FLAT), unrolled.noise
    monkeypatch.setattr(unrolled, "noise", lambda *arguments: 3e-3 * noise(*arguments))
    data = tracked(planted.data)
    x, _, _ = TorchEngine(planted.pattern, PDHG(gradient="unrolled")).solve(data, planted.point)
    gradients = torch.autograd.grad(x.sum(), data, materialize_grads=True)
    slope = sum((g * d).sum(1) for g, d in zip(gradients, planted.direction, strict=True))
    torch.testing.assert_close(slope, planted.tangent.x.sum(1), rtol=1e-5, atol=1e-5)


def test_a_solution_that_is_not_unique_is_warned_of_only_where_it_is_used():
    x, total = cp.Variable(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(0), [cp.sum(x) == total])
    value = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    (found,) = ConvexLayer(problem, [total], [x], backend=IN_TORCH)(value)
    assert torch.autograd.grad(found.sum(), value, retain_graph=True)[0] == pytest.approx(1, 1e-5)
    with pytest.warns(GradientWarning, match="may not be unique"):
        found[0].backward()


def test_the_graph_held_at_once_grows_as_the_root_of_the_steps(monkeypatch):
    planted, alive, peaks = plant(0, 1, FLAT), weakref.WeakSet(), []
    advance = halpern.advance

    class Token:
        pass

    def counting(*arguments):
        iterate = advance(*arguments)
        if node := iterate.image.x.grad_fn:
            alive.add(node.metadata.setdefault("token", Token()))
            peaks[-1] = max(peaks[-1], len(alive))
        return iterate

    monkeypatch.setattr(halpern, "advance", counting)
    for steps in (180, 1620):
        peaks.append(0)
        engine = TorchEngine(planted.pattern, PDHG(gradient="unrolled", steps=steps))
        engine.solve(tracked(planted.data)).x.sum().backward()
    assert peaks == [3, 9]
