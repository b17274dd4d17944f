"""Entries that are zero throughout a batch are dropped, and nothing else changes."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from optlayers import ConvexLayer, SolveError
from optlayers._conic.cones import Cones
from optlayers._conic.standard_form import Pattern
from optlayers._engines import pruning
from optlayers._engines.backend import Backend
from tests.support.layers import close, randn

N = 24


@pytest.fixture
def patterns(monkeypatch):
    """The sizes of P and A in each backend that is made, with pruning for small problems too."""
    made, initialize = [], Backend.__init__

    def record(self, pattern, *arguments, **options):
        made.append((len(pattern.P_rows), len(pattern.A_rows)))
        initialize(self, pattern, *arguments, **options)

    monkeypatch.setattr(Backend, "__init__", record)
    monkeypatch.setattr(pruning, "WORTH_ANALYSING", 100)
    return made


def box_layer():
    x, Q, q = cp.Variable(N), cp.Parameter((N, N), PSD=True), cp.Parameter(N)
    G, h = cp.Parameter((N, N)), cp.Parameter(N)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, Q) / 2 + q @ x), [G @ x <= h])
    return ConvexLayer(problem, [Q, q, G, h], [x])


def box_inputs(batch=3):
    diagonals = 0.5 + torch.rand(2, batch, N, dtype=torch.float64)
    return diagonals[0].diag_embed(), randn(batch, N), diagonals[1].diag_embed(), randn(batch, N)


def box_by_active_set(Q, q, G, h):
    """For diagonal Q and G, with the derivatives in all of their entries."""
    active = -q / Q.diagonal(0, 1, 2) > h / G.diagonal(0, 1, 2)
    rows, idle = G * active[..., None], (~active).double().diag_embed()
    K = torch.cat([torch.cat([(Q + Q.mT) / 2, rows.mT], 2), torch.cat([rows, idle], 2)], 1)
    return torch.linalg.solve(K, torch.cat([-q, h * active], 1))[:, :N]


@pytest.mark.parametrize("call", ["forward", "solve"])
def test_diagonal_inputs_are_solved_as_such_and_their_zeros_get_gradients(patterns, call):
    layer, inputs = box_layer(), [value.requires_grad_() for value in box_inputs()]
    (got,) = layer(*inputs) if call == "forward" else layer.solve(*inputs).variables
    want = box_by_active_set(*inputs)
    close(got, want, 1e-9)
    close(*(torch.autograd.grad(x.sin().sum(), inputs) for x in (got, want)), 1e-7)
    assert patterns == [(N * N, N * N), (N, N)]


def test_the_pattern_follows_each_batch(patterns):
    layer, (Q, q, G, h) = box_layer(), box_inputs()
    layer(Q, q, G, h)
    G[2, 0, 5], G[1, 7] = 1e-300, 1.0  # one more entry, and a dense row, in one sample each
    (x,) = layer(Q, q, G, h)
    assert patterns[1:] == [(N, N), (N, 2 * N)]
    close(x[1], layer(Q[1], q[1], G[1] + 1e-300, h[1])[0], 1e-7)
    assert patterns[-1] == (N, N * N)


def test_a_nan_among_the_zeros_is_found(patterns):
    layer, (Q, q, G, h) = box_layer(), box_inputs()
    G[1, 3, 9] = torch.nan
    with pytest.raises(SolveError, match=r"(?s)sample 1.*NaN"):
        layer(Q, q, G, h)


def test_a_row_of_zeros_keeps_its_meaning(patterns):
    layer, (Q, q, G, h) = box_layer(), box_inputs()
    G[:, 0], h[:, 0] = 0, torch.tensor([1.0, -1.0, 0.0])
    assert [status == 0 for status in layer.solve(Q, q, G, h).status] == [True, False, True]
    assert patterns[-1] == (N, N - 1)


def test_both_rows_of_a_rotated_cone_keep_their_columns(patterns):
    x, z, M = cp.Variable(N), cp.Parameter(N), cp.Parameter((N, N))
    limit = cp.sum_squares(M @ x) <= M[0] @ x + 1
    layer = ConvexLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - z)), [limit]), [z, M], [x])
    target, identity = randn(N), torch.eye(N, dtype=torch.float64)
    centre = identity[0] / 2  # the set is a ball about it
    want = centre + (target - centre) * 1.25**0.5 / (target - centre).norm()
    close(layer(target, identity)[0], want, 1e-8)
    assert layer._program.pattern.cones.rotated and patterns[-1][1] < 3 * N


@pytest.mark.parametrize(("density", "is_pruned"), [(0.01, True), (0.08, False), (0.5, False)])
def test_only_a_pattern_that_is_cheap_to_analyse_is_tried(density, is_pruned):
    rows, columns = np.divmod(np.arange(300 * 300), 300)
    pattern = Pattern(300, Cones(nonnegative=300), rows[:0], rows[:0], rows, columns)
    A = (torch.rand(1, len(rows)) < density).double().numpy()
    data = A[:, :0], np.ones((1, 300)), A, np.ones((1, 300))
    found = pruning.Pruner(pattern, lambda smaller: len(smaller.A_rows)).find(data, 1)
    assert (found[0] == A.sum()) if is_pruned else found is None
