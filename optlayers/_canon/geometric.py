"""A geometric program as a convex one in the logarithms of its variables.

The rules are CVXPY's, but for those that overlook an axis or know only of matrices.
"""

from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.reductions.dgp2dcp.canonicalizers import DgpCanonMethods
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp

from optlayers._canon.dcp_errors import show
from optlayers._canon.leaves import require_continuous

# These only pick and arrange entries, so they apply to the logarithms as they are. CVXPY treats
# every atom for which it has no rule like that.
_ARRANGEMENTS = (
    *(index, special_index, diag_mat, cp.upper_tri, cp.reshape, cp.transpose),
    *(Promote, cp.broadcast_to, Hstack, Vstack, Concatenate, Wrap),
)


def _own_form(atom: Any, logs: list[cp.Expression]) -> cp.Expression | None:
    """An atom's logarithm in terms of its arguments', where CVXPY's rule is wrong."""
    if isinstance(atom, cp.quad_over_lin) and atom.size > 1:
        return cp.log_sum_exp(2 * logs[0], atom.axis) - cp.sum(logs[1])
    if isinstance(atom, AddExpression) and (atom.ndim > 2 or atom.shape == (1, 1)):
        return cp.log_sum_exp(cp.stack([cp.broadcast_to(log, atom.shape) for log in logs]), 0)
    if type(atom) is MulExpression and atom.ndim > 2:
        return cp.log_sum_exp(logs[0][..., None] + logs[1][..., None, :, :], -2)
    return logs[0] if isinstance(atom, diag_vec) and atom.size == 1 else None


def _resolvent(X: cp.Expression) -> tuple[cp.Expression, list]:
    """(I - X)⁻¹ is the least Y with YX + I <= Y. CVXPY's form of this attains no minimum."""
    Y = cp.Variable(X.shape)
    product = cp.log_sum_exp(Y[..., None] + X[None], 1)
    return Y, [product <= Y, cp.logistic(cp.diag(product)) <= cp.diag(Y)]


class Logarithms(Dgp2Dcp):
    """CVXPY's reduction, part by part, with the logarithms of parameters left to torch."""

    def __init__(self) -> None:
        super().__init__()
        self.canon_methods = DgpCanonMethods(reduction=self)

    def canonicalize_tree(self, expr: Any, canonicalize_params: bool = True) -> tuple[Any, list]:
        if isinstance(expr, cp.Expression) and not expr.variables():
            return cp.log(expr), []
        return super().canonicalize_tree(expr, canonicalize_params)

    def canonicalize_expr(
        self, expr: Any, args: list, canonicalize_params: bool = True
    ) -> tuple[Any, list]:
        if isinstance(expr, cp.Variable):
            require_continuous(expr)  # its logarithm would not inherit the attribute
        if not isinstance(expr, cp.atoms.atom.Atom):
            return super().canonicalize_expr(expr, args, canonicalize_params)
        if isinstance(expr, cp.eye_minus_inv):
            return _resolvent(args[0])
        log, constraints = _own_form(expr, args), []
        if log is None:
            self._require_rule(expr)
            log, constraints = super().canonicalize_expr(expr, args, canonicalize_params)
        return log if log.shape == expr.shape else cp.reshape(log, expr.shape, "F"), constraints

    def _require_rule(self, atom: Any) -> None:
        if isinstance(atom, diag_vec):
            raise ValueError(
                f"{show(atom)} has zeros, and all entries of a geometric program must be positive. "
                "To scale rows or columns by x, use cp.multiply with x[:, None] or x[None, :]."
            )
        if type(atom) not in self.canon_methods and not isinstance(atom, _ARRANGEMENTS):
            raise ValueError(
                f"{show(atom)} has no convex form in logarithms that a layer can solve."
            )
