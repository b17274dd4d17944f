"""The unrolled gradient of a solve to a tolerance, on the kernels."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from optlayers import PDHG, ConvexLayer, GradientWarning
from optlayers._conic.cones import Cones
from optlayers._engines.kernels import entries
from optlayers._engines.kernels.call import Call
from optlayers._engines.kernels.engine import KernelEngine
from tests.support.layers import ball_layer, close, double, normalize, randn
from tests.support.planted import plant, tally, through_engine


@pytest.fixture
def solved_for(monkeypatch):
    """The samples whose gradient the sweep has left to the direct methods."""
    samples, run = set(), Call.run

    def watched(self, job):
        if job.kernel is entries.differentiate:
            samples.update(self.samples.tolist())
        run(self, job)

    monkeypatch.setattr(Call, "run", watched)
    return samples


def through_the_sweep(planted, **settings):
    settings = PDHG(gradient="unrolled", **settings)
    return through_engine(planted, lambda pattern: KernelEngine(pattern, settings))


@pytest.mark.parametrize(
    ("seed", "cones"),
    [
        (0, Cones(1, 5)),
        (5, Cones(1, 2, (3,), (2,))),
        (10, Cones(0, 3, exponential=2)),
        (15, Cones(1, 2, power=(0.3, 0.6))),
    ],
)
def test_the_sweep_alone_finds_the_planted_derivative(seed, cones, solved_for):
    assert tally(through_the_sweep, [seed], count=11, cones=cones) == {"right": 11}
    assert not solved_for


def test_an_ill_conditioned_problem_needs_few_steps(solved_for):
    """Plain steps would take many thousands here."""
    n, seen = 40, np.eye(40)[::8]
    x, b = cp.Variable(n), cp.Parameter(len(seen))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.diff(x, 2))), [seen @ x == b])
    layer = ConvexLayer(problem, [b], [x], backend=PDHG(gradient="unrolled", max_iterations=1500))
    values, weights, D = randn(3, 5).requires_grad_(), randn(3, n), np.diff(np.eye(n), 2, axis=0)
    kkt = np.block([[D.T @ D, seen.T], [seen, np.zeros((5, 5))]])
    (found,) = torch.autograd.grad(layer(values)[0], values, weights)
    close(found, weights @ double(np.linalg.inv(kkt)[:n, n:]), 1e-7)
    assert not solved_for


def test_a_sweep_that_is_cut_short_is_never_passed_on(solved_for, caplog):
    caplog.set_level("INFO", "optlayers")
    planted = plant(0, 4, Cones(1, 5))
    engines = (KernelEngine(planted.pattern, s) for s in (PDHG(), PDHG(gradient="unrolled")))
    wanted, found = (
        engine.solve_kkt(planted.data, planted.point, *planted.point) for engine in engines
    )
    solved_for.clear()
    short = KernelEngine(planted.pattern, PDHG(gradient="unrolled", max_iterations=3))
    for result in (found, short.solve_kkt(planted.data, planted.point, *planted.point)):
        close(result.u, wanted.u, 1e-6)
    assert solved_for == {0, 1, 2, 3} and "4 of 4 samples has not converged" in caplog.text


def test_a_sample_does_not_depend_on_its_neighbours(solved_for):
    layer, p = ball_layer(backend="unrolled"), 3 * randn(9, 3)
    weights = randn(9, 3)
    weights[1], weights[2, 0] = 0, torch.inf
    whole, part = (
        torch.autograd.grad(layer(given)[0], given, weights[at])[0]
        for at in (slice(None), slice(5, None))
        for given in [p[at].requires_grad_()]
    )
    close(whole[5:], part, 1e-13)
    assert not whole[1].any() and whole[2].isnan().all() and not solved_for


def test_a_solution_that_is_not_unique_is_warned_of_only_where_it_is_used():
    x, total = cp.Variable(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(0), [cp.sum(x) == total])
    value = double([1, 2, 3], grad=True)
    (found,) = ConvexLayer(problem, [total], [x], backend="unrolled")(value)
    close(torch.autograd.grad(found.sum(), value, retain_graph=True)[0], double([1, 1, 1]))
    with pytest.warns(GradientWarning, match="sample 1 may be wrong"):
        found[1, 0].backward()


def test_it_maps_and_compiles_as_one_graph(solved_for):
    layer, p = ball_layer(backend="unrolled"), 3 + randn(4, 3)
    found, wanted = (
        torch.vmap(torch.func.jacrev(f))(p) for f in (lambda p: layer(p)[0], normalize)
    )
    close(found, wanted)
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)
    p.requires_grad_()
    close(*(torch.autograd.grad(x[:, 0].sum(), p)[0] for x in (compiled(p)[0], normalize(p))))
    assert not solved_for
