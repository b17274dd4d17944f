"""Inputs that are easy to misread."""

import cvxpy as cp
import numpy as np
import pytest

from optlayers import ConvexLayer
from tests.support.layers import close, double, relu_layer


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
