"""Restates what is convex but that CVXPY's rules cannot see: x'Qx as products, and bounded weights.

A problem that keeps the rules is left exactly as it is.
"""

import pickle
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem


def rewritten(problem: cp.Problem) -> cp.Problem:
    """The same problem, over the same variables, parameters and multipliers."""
    if problem.is_dcp():
        return problem
    known: dict[int, Any] = {}
    objective, *constraints = (
        _rewrite(p, known) for p in (problem.objective, *problem.constraints)
    )
    for new, old in zip(constraints, problem.constraints, strict=True):
        new.dual_variables = old.dual_variables
    return cp.Problem(objective, constraints)


def _rewrite(node: Any, known: dict[int, Any]) -> Any:
    if isinstance(node, indicator | PartialProblem | cp.perspective):  # these cannot be copied
        return node
    if id(node) not in known:
        args = [_rewrite(arg, known) for arg in node.args]
        unchanged = all(new is old for new, old in zip(args, node.args, strict=True))
        copy = node if unchanged else node.copy(args)
        if isinstance(copy, cp.Expression) and not copy.is_complex():
            copy = _with_sign(copy, node) if copy.is_constant() else _as_quadratic_form(copy)
        known[id(node)] = copy
    return known[id(node)]


def _with_sign(node: Any, original: Any) -> Any:
    """A function of parameters, with the sign that their bounds give it. A wrap forgets bounds."""
    if node.is_nonneg() or node.is_nonpos() or not any(p.bounds for p in node.parameters()):
        return node
    lower, upper = original.get_bounds()
    if np.min(lower) >= 0:
        return nonneg_wrap(node)
    return nonpos_wrap(node) if np.max(upper) <= 0 else node


def _as_quadratic_form(node: Any) -> Any:
    """(x'Q)x or x'(Qx) as `quad_form`, with scalar factors wherever they stand."""
    if type(node) is not MulExpression or node.size != 1 or node.is_dcp():
        return node
    weights: list[Any] = []
    left, right = (_without_scalars(arg, weights) for arg in node.args)
    readings = []
    if type(left) is MulExpression:
        readings.append((*left.args, right))
    if type(right) is MulExpression:
        readings.append((left, *right.args))
    for row, matrix, column in readings:
        own = list(weights)
        row, column = _without_scalars(row, own), _without_scalars(column, own)
        if matrix.is_constant() and matrix.ndim == 2 and _same(row, column.T):
            # Only the symmetric part counts. As one constant, its eigenvalues can be tested.
            if not matrix.parameters():
                matrix = cp.Constant((matrix.value + matrix.value.T) / 2)
            form = cp.QuadForm(column, matrix)
            for weight in own:
                form = weight * form
            return cp.reshape(form, node.shape, order="C")
    return node


def _without_scalars(node: Any, weights: list[Any]) -> Any:
    """What is left of a node when its scalar constant factors have gone to `weights`."""
    if isinstance(node, NegExpression):
        weights.append(-1)
        return _without_scalars(node.args[0], weights)
    divides = isinstance(node, DivExpression)
    for at in (1,) if divides else (0, 1) if isinstance(node, cp.multiply) else ():
        factor = node.args[at].args[0] if isinstance(node.args[at], Promote) else node.args[at]
        if factor.is_constant() and factor.shape == ():
            weights.append(1 / factor if divides else factor)
            return _without_scalars(node.args[1 - at], weights)
    return node


def _same(one: Any, other: Any) -> bool:
    """Whether two expressions were written alike, as `x - p` is on both sides of a matrix."""
    if one is other:
        return True
    if type(one) is not type(other) or len(one.args) != len(other.args):
        return False
    if isinstance(one, cp.Constant):
        return pickle.dumps(one.value) == pickle.dumps(other.value)
    alike = bool(one.args) and pickle.dumps(one.get_data()) == pickle.dumps(other.get_data())
    return alike and all(map(_same, one.args, other.args))
