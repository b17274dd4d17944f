"""Inputs that are easy to misread."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from optlayers import ConvexLayer, SolveError
from tests.support.layers import budget_layer, close, double, relu_layer, shift


def test_masked_entries_are_not_read():
    layer = relu_layer()
    close(layer(np.ma.array([1.0, -2.0, 3.0]))[0], double([1, 0, 3]))
    with pytest.raises(ValueError, match="'p' has masked entries"):
        layer(np.ma.masked_equal([1.0, -999.0, 3.0], -999))


@pytest.mark.parametrize("dtype", ["<f8", ">f8"])
def test_either_byte_order(dtype):
    close(relu_layer()(np.array([1, -2, 3], dtype))[0], double([1, 0, 3]))


def test_a_parameter_named_like_the_option():
    x, p = cp.Variable(), cp.Parameter(name="warm_start")
    layer = ConvexLayer(cp.Problem(cp.Minimize(cp.square(x - p))), [p], [x])
    with pytest.raises(ValueError, match="by position"):
        layer(warm_start=2.0)
    close(layer(double(2))[0], double(2))


def test_a_nan_is_traced_to_its_parameter():
    with pytest.raises(SolveError, match="sample 1: parameter 'total' is NaN or infinite"):
        budget_layer()(double([0.3, 0.1]), double([1, np.nan]))


def test_a_number_follows_the_tensors_and_not_the_default_device():
    layer, point = budget_layer(), double([0.3, 0.1])
    with torch.device("meta"):
        (found,) = layer(point, 1.0)
    close(found, shift(point, 1.0))


def regularized_layer():
    x, Q = cp.Variable(3), cp.Parameter((3, 3), PSD=True, name="Q")
    return ConvexLayer(
        cp.Problem(cp.Minimize(cp.quad_form(x, Q) + cp.sum_squares(x - 1))), [Q], [x]
    )


def test_a_gram_matrix_made_under_autocast_counts_as_psd():
    layer, roots = regularized_layer(), torch.randn(256, 3, 2, requires_grad=True)
    layer(torch.eye(3).repeat(256, 1, 1))  # so that it has seen these shapes
    with torch.autocast("cpu", dtype=torch.bfloat16):
        (found,) = layer(roots @ roots.mT + 1e-4 * torch.eye(3))
        with pytest.raises(ValueError, match="'Q' is declared positive semidefinite"):
            layer(torch.diag(torch.tensor([1, 1, -0.1])))
    right = torch.linalg.solve(roots @ roots.mT + torch.eye(3), torch.ones(256, 3))
    close(found, right, 0.05)
    close(*(torch.autograd.grad(x.sum(), roots)[0] for x in (found, right)), 0.1)


def test_half_precision_is_moved_to_the_nearest_valid_value():
    """Left as it is, the eigenvalue -2 would make the problem nonconvex."""
    (found,) = regularized_layer()(torch.diag(torch.tensor([255, 255, -2])).bfloat16())
    assert found.tolist() == [1 / 256, 1 / 256, 1]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_bound_allows_for_the_rounding_of_its_input(dtype):
    x, p = cp.Variable(), cp.Parameter(bounds=[0.1, 0.3])
    layer = ConvexLayer(cp.Problem(cp.Minimize(cp.square(x - p))), [p], [x])
    ends = torch.tensor([0.1, 0.3], dtype=dtype)
    close(layer(ends)[0], ends, 1e-2)
    with pytest.raises(ValueError, match="within bounds"):
        layer(ends + 0.05)
