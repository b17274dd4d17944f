"""`QPFunction` gives the answers and gradients of qpth's."""

import pytest
import torch
from torch.testing import assert_close

from optlayers import SolveWarning
from optlayers.compat import qpth
from optlayers.compat.qpth import QPFunction, QPSolvers
from tests.support.layers import close, double, randn

EMPTY = torch.Tensor()


def problem(batched="QpGhAb", n=5, batch=4):
    def draw(name, *shape):
        return randn(*[batch] * (name in batched), *shape)

    F, G, A = draw("Q", n, n), draw("G", 6, n), draw("A", 2, n)
    return [
        F @ F.mT + torch.eye(n),
        3 * draw("p", n),
        G,
        draw("h", 6).abs() + 0.5,
        A,
        draw("b", 2) / 10,
    ]


def compare(inputs, learned=range(6), view=lambda value: value, tolerance=1e-5):
    original = pytest.importorskip("qpth.qp").QPFunction
    results = []
    for function in (QPFunction, original):
        values = [
            value.clone().requires_grad_(i in learned and value.numel() > 0)
            for i, value in enumerate(inputs)
        ]
        z = function(verbose=-1, maxIter=50)(*map(view, values))
        loss = (z * torch.arange(z.numel()).cos().reshape(z.shape)).sum()
        results.append([z, *torch.autograd.grad(loss, [v for v in values if v.requires_grad])])
    assert_close(*results, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("batched", ["QpGhAb", "p", "Qb", "Gh", ""])
def test_a_shared_input_gets_the_mean_gradient(batched):
    compare(problem(batched))


def test_an_empty_tensor_leaves_the_equalities_out():
    compare([*problem("p")[:4], EMPTY, EMPTY])


@pytest.mark.parametrize("learned", [range(6), [1]])
def test_an_expanded_input_gets_the_sum(learned):
    compare(problem(""), learned, view=lambda value: value.expand(3, *value.shape))


def test_constants_that_are_all_expanded_keep_their_batch():
    inputs = problem("")
    close(
        QPFunction()(*(v.expand(3, *v.shape) for v in inputs)), QPFunction()(*inputs).expand(3, 5)
    )


def test_single_precision_and_no_inequalities():
    Q, p, A, b = torch.eye(2), torch.tensor([[1.0, -2.0]]), torch.ones(1, 2), torch.ones(1)
    z = QPFunction(solver=QPSolvers.CVXPY)(Q, p, EMPTY, EMPTY, A, b)
    assert_close(z, torch.tensor([[-1.0, 2.0]]))
    assert_close(QPFunction()(Q, p, EMPTY, EMPTY, EMPTY, EMPTY), -p)


def test_constant_zeros_are_left_out_and_may_move():
    n, qpth_cache = 12, qpth._family
    qpth_cache.cache_clear()
    Q, p, G, h = torch.eye(n).double(), randn(4, n), -torch.eye(n).double(), torch.zeros(n).double()
    compare([Q, p, G, h, EMPTY, EMPTY], learned=[1, 3])
    shapes = (("Q", (n, n)), ("p", (n,)), ("G", (n, n)), ("h", (n,)))
    _, layer = qpth_cache(shapes, ("Q", "G"))._built
    assert len(layer._program.pattern.A_rows) == len(layer._program.pattern.P_rows) == n
    for step in range(1, 7):
        compare([Q, p, G + 0.3 * G.roll(step, 1), h, EMPTY, EMPTY], learned=[1, 3])
    compare([Q, p, G, h, EMPTY, EMPTY])  # a zero that is learned has a gradient


def test_an_infeasible_problem_gives_a_point_and_a_warning():
    h = double([[1, 0], [1, -2]], grad=True)
    with pytest.warns(SolveWarning, match="sample 1"):
        z = QPFunction()(double([[1]]), double([-0.25]), double([[1], [-1]]), h, EMPTY, EMPTY)
    z.sum().backward()
    close((z, h.grad), (double([[0.25], [1.5]]), double([[0, 0], [0.5, -0.5]])))


def test_bad_inputs_raise_as_in_qpth():
    Q, p, G, h, A, b = problem("p")
    with pytest.raises(RuntimeError, match="Q is not SPD"):
        QPFunction()(-Q, p, G, h, A, b)
    with pytest.raises(RuntimeError, match="Unexpected number of dimensions: p"):
        QPFunction()(Q, p[None], G, h, A, b)
    with pytest.raises(RuntimeError, match=r"do not agree.*h \(5,\)"):
        QPFunction()(Q, p, G, h[:5], A, b)
