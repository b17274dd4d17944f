import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from benchmarks.workloads import WORKLOADS
from optlayers import ADMM, PDHG, ConvexLayer, Status
from optlayers.learned import LearnedSolver, certify, kkt_loss

CLASSICAL = {"pdhg": PDHG, "admm": ADMM}


def workload(name, backend="auto", **sizes):
    work = WORKLOADS[name](np.random.default_rng(0), **sizes)
    layer = ConvexLayer(work.problem, work.parameters, [work.variable], backend=backend)
    return layer, [torch.tensor(value) for value in work.values]


@pytest.mark.parametrize("method", CLASSICAL)
@pytest.mark.parametrize("name", ["nnls", "diet", "portfolio", "sum_rate", "correlation"])
def test_untrained_it_is_the_classical_method(name, method):
    layer, inputs = workload(name, CLASSICAL[method](steps=12, engine="torch"), batch=3)
    solver = LearnedSolver(layer, 12, method)
    assert_close(solver(*inputs), layer(*inputs))
    solver.loss(*inputs).sum().backward()
    assert all(weight.grad.isfinite().all() for weight in solver.parameters())


@pytest.mark.parametrize("method", CLASSICAL)
def test_training_on_the_kkt_loss_cuts_the_error_of_unseen_samples_fivefold(method):
    torch.manual_seed(0)
    layer, (A, b) = workload("nnls", batch=4096)
    solver, (exact,) = LearnedSolver(layer, 20, method), layer(A, b[:128])
    before = (solver(A, b[:128])[0] - exact).norm()
    solver.fit(lambda: (A, b[torch.randint(128, 4096, (32,))]), batches=120)
    assert (solver(A, b[:128])[0] - exact).norm() < before / 5

    copy = LearnedSolver(layer, 20, method)
    copy.load_state_dict(solver.state_dict())
    for twin in copy, pickle.loads(pickle.dumps(solver)):
        assert_close(twin(A, b[:4]), solver(A, b[:4]))


def test_the_network_alone_learns_multipliers_that_bound_the_optimum():
    torch.manual_seed(0)
    layer, (A, _) = workload("nnls", m=16, n=8)
    b = torch.randn(4096, 16, dtype=torch.float64)
    solver, optimum = LearnedSolver(layer, steps=0), layer.solve(A, b[:64]).value

    def shortfall():
        return optimum - certify(layer, solver.solve(A, b[:64]), A, b[:64]).bound

    before = shortfall()
    solver.fit(lambda: (A, b[torch.randint(64, 4096, (64,))]), batches=200, learning_rate=0.15)
    assert shortfall().min() > -1e-7
    assert shortfall().mean() < before.mean() / 2


def test_its_solution_is_honest_and_serves_as_a_warm_start():
    layer, (z,) = workload("simplex", n=5, batch=6)
    z, solver = z.float().view(2, 3, 5), LearnedSolver(layer, steps=3)
    solution = solver.solve(z)
    assert (solution.status == Status.UNCONVERGED).all()
    assert_close(solution.variables, solver(z))
    assert_close(kkt_loss(layer, solution, z), solver.loss(z))
    assert_close(layer(z, warm_start=solution), layer(z))
    assert solver(z[:0])[0].shape == (0, 3, 5)


def test_weights_of_a_later_format_are_refused():
    solver = LearnedSolver(workload("simplex")[0])
    with pytest.raises(RuntimeError, match="format 2"):
        solver.load_state_dict(solver.state_dict() | {"_extra_state": torch.tensor(2)})


def test_its_solution_is_a_warm_start_under_a_transform_too():
    layer, (z,) = workload("simplex", n=5, batch=2)
    solution, z = LearnedSolver(layer, steps=3).solve(z), z.clone().requires_grad_()
    warm = torch.vmap(lambda z: layer(z, warm_start=solution)[0])(z[None])[0]
    assert_close(*(torch.autograd.grad(x.square().sum(), z) for x in (warm, layer(z)[0])))


def test_a_lone_tensor_is_drawn_as_the_one_input():
    layer, (z,) = workload("simplex", n=5, batch=4)
    solver = LearnedSolver(layer, steps=2)
    before = solver.loss(z).mean().item()
    assert solver.fit(lambda: z, batches=1) == [pytest.approx(before)]


def test_fit_takes_a_loss_of_the_users_own():
    """The targets are not the solutions, so the KKT loss would lead away from them."""
    layer, (A, b) = workload("nnls", batch=16)
    solver, targets = LearnedSolver(layer, 2), 2 * layer(A, b)[0]

    def distance(A, b, targets):
        return (solver(A, b)[0] - targets).square().sum(1) - 1e3

    before = distance(A, b, targets).mean().item()
    history = solver.fit(lambda: (A, b, targets), batches=80, loss=distance)
    assert history[0] == pytest.approx(before)
    assert history[-1] + 1e3 < (before + 1e3) / 20
