"""`gradcheck` sees slopes at a bound, in tiny inputs, and in outputs beside much larger ones."""

import cvxpy as cp
import pytest

from optlayers import ConvexLayer, gradcheck
from tests.support.layers import double


def verdicts(report):
    return [row.verdict for row in report.rows]


def with_gradient(x, factor):
    return x.detach() + factor * (x - x.detach())


def ridge(scale=1.0, **attributes):
    """The answer is p / (1 + w / scale)."""
    x, w, p = cp.Variable(3), cp.Parameter(3, name="w", **attributes), double([1, -2, 3]).numpy()
    cost = cp.sum_squares(x - p) + w @ cp.square(x) / scale
    return ConvexLayer(cp.Problem(cp.Minimize(cost)), [w], [x])


def lose_gradient(layer, where):
    layer.register_forward_pre_hook(lambda _, inputs: with_gradient(inputs[0], ~where(inputs[0])))


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("weights", [[0, 0, 0], [1, 0, 2], [1, 1e-14, 2]])
def test_a_weight_at_its_bound_has_its_slope_to_the_right(weights, scale):
    layer, w = ridge(scale, nonneg=True), scale * double(weights)
    assert verdicts(gradcheck(layer, w)) == ["ok"]
    assert gradcheck(lambda w: layer(w), w).ok
    lose_gradient(layer, lambda w: w < 1e-13 * scale)
    (row,) = gradcheck(layer, w).rows
    assert row.verdict == "wrong" and weights[row.entry[0]] < 1


@pytest.mark.parametrize("every_entry", [False, True])
def test_an_upper_bound_in_one_sample(every_entry):
    layer, w = ridge(nonneg=True, bounds=[0, 1]), double([[0.5, 0, 0.2], [0.3, 0.4, 1]])
    assert verdicts(gradcheck(layer, w, every_entry=every_entry)) == ["ok"]
    lose_gradient(layer, lambda w: w == 1)
    report = gradcheck(layer, w, every_entry=every_entry)
    assert [(r.verdict, r.sample, r.entry) for r in report.rows] == [("wrong", (1,), (2,))]
    assert report.plot().axes[0].lines[0].get_ydata().min() > 0.1


def test_a_bound_inside_a_function():
    layer = ridge(nonneg=True)
    assert verdicts(gradcheck(lambda w: layer(w * double([1, 2, 3])), double(0.0))) == ["ok"]
    lose_gradient(layer, lambda w: w == 0)
    assert verdicts(gradcheck(lambda w: layer(w * double([1, 2, 3])), double(0.0))) == ["wrong"]


def test_an_infinite_slope_at_a_bound_is_no_fault():
    assert gradcheck(lambda x: x.sqrt().sum(), double([0, 1, 2])).ok


@pytest.mark.parametrize("tiny", [1e-17, 1e-30])
def test_an_input_of_rounding_errors(tiny):
    def shifted(factor):
        return lambda b: (1 + with_gradient(b, factor)).square()

    b = tiny * double([1, -2, 3])
    assert verdicts(gradcheck(shifted(1), b)) == ["ok"]
    assert verdicts(gradcheck(shifted(30), b)) == ["wrong"]
    assert verdicts(gradcheck(shifted(0), b)) == ["wrong"]
    assert verdicts(gradcheck(lambda b: 1 + (b - 1e-3).relu(), b)) == ["zero"]


@pytest.mark.parametrize("factor", [1, 1.02, 0])
def test_a_small_output_beside_a_large_one(factor):
    large, small, idle, p = cp.Variable(2), cp.Variable(2), cp.Variable(2), cp.Parameter(2)
    cost = cp.sum_squares(large / 1e6 - p) + cp.sum_squares(small * 1e6 - p) + cp.sum(idle)
    layer = ConvexLayer(cp.Problem(cp.Minimize(cost), [idle >= 0]), [p], [large, small, idle])
    layer.register_forward_hook(lambda _, __, y: (y[0], with_gradient(y[1], factor), y[2]))
    assert verdicts(gradcheck(layer, double([1, 2]))) == ["ok" if factor == 1 else "wrong"]


@pytest.mark.parametrize("factor", [1, 1.02])
def test_an_output_far_smaller_than_the_inputs_is_not_taken_for_zero(factor):
    x, p = cp.Variable(2), cp.Parameter(2)
    layer = ConvexLayer(cp.Problem(cp.Minimize(cp.sum_squares(1e15 * x - p))), [p], [x])
    layer.register_forward_hook(lambda _, __, y: (with_gradient(y[0], factor),))
    assert verdicts(gradcheck(layer, double([1e6, 2e6]))) == ["ok" if factor == 1 else "wrong"]
