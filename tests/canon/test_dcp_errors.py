"""What cannot be a layer is refused with the offending expression, and a way out."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator

from optlayers._canon import Program

x, y = cp.Variable(2, name="x"), cp.Variable(name="y", pos=True)
p, Q = cp.Parameter(name="p", value=0.5), cp.Parameter((2, 2), name="Q", PSD=True)
S = cp.Parameter((2, 2), name="S", symmetric=True)
size = cp.sum_squares(x)


@pytest.mark.parametrize(
    ("cost", "constraints", "message"),
    [
        (size + cp.Variable(name="k", integer=True), [], "k is integer"),
        (size + cp.Variable(name="k", boolean=True), [], r"bounds=\[0, 1\]"),
        (size, [cp.FiniteSet(x, [1, 2])], "discrete"),
        (-cp.norm1(x), [], r"norm1\(x\).*must be convex"),
        (size + x[0] * x[1], [], r"because of x\[0\] . x\[1\]\. Both"),
        (p * cp.norm1(x), [], r"p . norm1\(x\).*nonneg=True"),
        (x @ cp.log(x), [], r"-cp\.entr\(x\)"),
        (cp.sqrt(size), [], r"cp\.norm\(x\)"),
        (cp.log(cp.sum(cp.exp(x))), [], "log_sum_exp"),
        (size + 1 / y, [], "inv_pos"),
        (size + y**p, [], "exponent"),
        (cp.quad_form(x, S), [], r"QuadForm\(x, S\).*PSD=True"),
        (size, [cp.norm1(x) == 1], r"norm1\(x\) == 1.*affine"),
        (size, [cp.norm1(x) >= 1], "convex <= concave"),
        (size + indicator([cp.norm1(x) >= 1]), [], "convex <= concave"),
        (size, [x[0] >= cp.length(Q[0])], r"length\(Q.*Compute it in torch"),
        (size, [x >= np.inf], "NaN or infinite"),
        (size + np.nan * y, [], "objective is NaN"),
        (size, [x / np.array([1, 0]) <= 1], "divides by zero"),
    ],
)
def test_problem_is_refused(cost, constraints, message):
    problem = cp.Problem(cp.Minimize(cost), constraints)
    with pytest.raises(ValueError, match=message):
        Program(problem, problem.parameters(), [x])


def test_parameter_as_the_exponent_of_a_cone():
    problem = cp.Problem(cp.Minimize(size), [cp.PowCone3D(x[0], x[1], y, p)])
    with pytest.raises(ValueError, match=r"exponent of Pow3D.*constant"):
        Program(problem, [p], [x])


def test_geometric_programs():
    with pytest.raises(ValueError, match="gp=True"):
        Program(cp.Problem(cp.Minimize(y + 1 / y)), [], [y])
    with pytest.raises(ValueError, match=r"because of p\. Declare it with pos=True"):
        Program(cp.Problem(cp.Minimize(y + p / y)), [p], [y], gp=True)


@pytest.mark.parametrize(
    ("parameters", "variables", "message"),
    [
        ([], [x], "lacks p"),
        ([p, p], [x], "p more than once"),
        ([p, Q], [x], "does not contain Q"),
        ([p], [y], "does not contain y"),
        ([p], [], "is empty"),
        ([p], [x[0]], r"not x\[0\]"),
        ([x], [x], "must hold cp.Parameter"),
        ({p}, [x], "a set has none"),
        ([p], x, r"write \[x\]"),
    ],
)
def test_lists_must_match_the_problem(parameters, variables, message):
    with pytest.raises(ValueError, match=message):
        Program(cp.Problem(cp.Minimize(cp.sum_squares(x - p))), parameters, variables)
