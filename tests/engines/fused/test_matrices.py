"""The scaling in lanes and its reverse sweep, against autograd through the torch scaling."""

import math
from unittest.mock import Mock

import numpy as np
import pytest
import torch

from optlayers._conic.cones import Cones
from optlayers._conic.standard_form import Pattern
from optlayers._engines.fused.matrices import Scaler
from optlayers._engines.fused.runners import LaneRunner, sparsity_of
from optlayers._engines.fused.trial import ALL_CONES, LINEAR_CONES, draw
from tests.support.layers import assert_agree, double


def compare(pattern, P, A):
    """Returns whether the kernels served both ways, without calling on torch."""
    scaler, runner = Scaler(pattern), LaneRunner(sparsity_of(pattern), 8)
    reference, scaler.in_torch = scaler.in_torch, Mock(wraps=scaler.in_torch)
    P, A = (M.detach().requires_grad_() for M in (P, A))
    both, random = (scaler(runner, P, A)[:4], reference(P, A)), np.random.default_rng(0)
    seeds = [torch.from_numpy(random.standard_normal(part.shape)) for part in both[1]]
    seeds[-1] /= both[1][-1].detach()  # so that each factor counts, whatever its size
    found, wanted = (
        [*parts, *(M * g for M, g in zip((P, A), gradients, strict=True)), *gradients]
        for parts in both
        for gradients in [torch.autograd.grad(parts, (P, A), seeds, materialize_grads=True)]
    )
    assert all(torch.equal(a.isnan(), b.isnan()) for a, b in zip(found, wanted, strict=True))
    assert_agree(*([part.nan_to_num() for part in parts] for parts in (found, wanted)))
    return not scaler.in_torch.called


def dense(m, n, cones=None):
    places = (*np.nonzero(np.ones((n, n))), *np.nonzero(np.ones((m, n))))
    return Pattern(n, cones or Cones(0, m), *places)


@pytest.mark.parametrize("cones", [ALL_CONES, LINEAR_CONES])
@pytest.mark.parametrize(("P_rows", "A_rows"), [(1, 1), (1, 11), (11, 1), (11, 11)])
@pytest.mark.parametrize("quadratic", [False, True])
def test_it_is_the_torch_scaling_in_any_units(cones, P_rows, A_rows, quadratic):
    pattern, (P, _, A, _), _ = draw(cones, 11, quadratic=quadratic)
    random = np.random.default_rng(2)
    row, column = (double(10 ** random.uniform(-5, 5, (11, k))) for k in (pattern.m, pattern.n))
    A = A * row[:, pattern.A_rows] * column[:, pattern.A_columns]
    P = P * column[:, pattern.P_rows] * column[:, pattern.P_columns]
    assert compare(pattern, P[:P_rows], A[:A_rows])


@pytest.mark.parametrize("cones", [Cones(0, 4), Cones(0, 1, (3,))])
def test_whole_numbers_get_the_same_side_of_a_kink(cones):
    samples = double(np.random.default_rng(0).integers(-2, 4, (40, 1, 12)))
    P = torch.eye(3).double().reshape(1, -1)
    assert {compare(dense(4, 3, cones), P, A) for A in samples} == {False, True}


def test_rows_and_columns_of_zeros_and_a_flaw():
    random = np.random.default_rng(0)
    A, root = double(random.standard_normal((5, 9, 6))), double(random.standard_normal((5, 6, 6)))
    A[0, 2], A[1, :, 3], A[2], A[3, 0, 0], root[0], root[1, :, 3] = 0, 0, 0, math.inf, 0, 0
    assert compare(dense(9, 6), (root.mT @ root).flatten(1), A.flatten(1))


def test_without_constraints():
    assert compare(dense(0, 2), double([[2, 1, 1, 3], [5, 0.5, 0.5, 1]]), double([[]]))


def test_torch_decides_a_close_call_on_the_number_of_passes():
    assert not compare(dense(2, 2), double([[1, 0, 0, 1]]), double([[1, 2, 2, 1]]))


def test_a_wrong_shape_never_reaches_the_kernel():
    with pytest.raises(ValueError, match=r"shape \(2, 4\)"):
        compare(dense(2, 2), double([[1, 0, 0, 1]]), double([[1, 2, 3]] * 2))
