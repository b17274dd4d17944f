"""Refuses a problem that passes CVXPY's rules only because one of them claims too much.

Each part about which CVXPY believes something false is replaced by a stand-in of which it believes
only what is true, and the rules are applied again. Most problems have no such part.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import BinaryOperator, DivExpression
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.index import index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.settings import EIGVAL_TOL
from cvxpy.utilities.power_tools import is_power2

from optlayers._canon.dcp_errors import show
from optlayers._canon.definite import is_semidefinite

ROUNDING = 1e-13  # a real part this far below the imaginary one, as in exp(iπ/2)

# CVXPY takes every affine atom of semidefinite matrices to be semidefinite. These are.
_KEEP_DEFINITENESS = (
    *(AddExpression, NegExpression, cp.multiply, DivExpression, cp.kron, Promote),
    *(cp.transpose, cp.conj, cp.real, wraps.Wrap),
)


class _Doubt(NamedTuple):
    """What to put in a node's place, and the truth about the node."""

    node: Any
    stand_in: Any
    truth: str


class _Matrix(wraps.Wrap):
    """A matrix whose definiteness is given."""

    def __init__(self, matrix: cp.Expression, psd: bool = False, nsd: bool = False) -> None:
        self.psd, self.nsd = psd, nsd
        super().__init__(matrix)

    def get_data(self) -> Any:
        return [self.psd, self.nsd]

    def is_psd(self) -> bool:
        return self.psd

    def is_nsd(self) -> bool:
        return self.nsd

    def is_hermitian(self) -> bool:
        return self.args[0].is_hermitian()


def _constant_definiteness(matrix: Any) -> Iterator[_Doubt]:
    if matrix.ndim != 2 or not matrix.is_hermitian():
        return
    # CVXPY is asked only what can be wrong, since its own test is slow and can fail to converge.
    lowest, highest = (f(matrix.value.diagonal().real) for f in (np.min, np.max))
    psd = lowest >= -EIGVAL_TOL and is_semidefinite(matrix.value)
    nsd = highest <= EIGVAL_TOL and is_semidefinite(-matrix.value)
    if (lowest >= -EIGVAL_TOL and not psd and matrix.is_psd()) or (
        highest <= EIGVAL_TOL and not nsd and matrix.is_nsd()
    ):
        truth = f"CVXPY overlooks the eigenvalues of {show(matrix)} that are below 1e-10"
        yield _Doubt(matrix, _Matrix(matrix, psd, nsd), truth)


def _definiteness(node: Any) -> Iterator[_Doubt]:
    """The false steps by which CVXPY finds a matrix semidefinite."""
    if isinstance(node, cp.psd_wrap | wraps.nsd_wrap) or node.size == 1:
        return
    is_principal = isinstance(node, index) and node.ndim == 2 and node.key[0] == node.key[-1]
    if isinstance(node, cp.Constant):
        yield from _constant_definiteness(node)
    elif isinstance(node, _KEEP_DEFINITENESS) or is_principal:
        for arg in node.args:
            yield from _definiteness(arg)
    elif node.args and not isinstance(node, diag_vec) and (node.is_psd() or node.is_nsd()):
        yield _Doubt(node, _Matrix(node), f"{show(node)} need not be semidefinite")


def _monotonicity(atom: Any) -> Iterator[_Doubt]:
    """CVXPY decides whether a power rises or falls from its own reading of the exponent."""
    (x,), p = atom.args, float(atom.p.value)
    if p != 0 and atom.p_used == 0:
        truth = f"CVXPY rounds the exponent of {show(atom)} to zero"
        yield _Doubt(atom, cp.power(x, 0.5 if p > 0 else -0.5), truth)
    elif p > 1 and p.is_integer() and is_power2(int(p)) and not is_power2(atom.p_used):
        yield _Doubt(atom, cp.square(x), f"{show(atom)} falls where its argument is negative")


def _doubts(node: Any) -> Iterator[_Doubt]:
    if isinstance(node, cp.QuadForm):
        yield from _definiteness(node.args[1])
    elif isinstance(node, Trace | diag_mat):
        yield from _definiteness(node.args[0])
    elif isinstance(node, cp.Power) and not node.is_constant() and not node.p.parameters():
        yield from _monotonicity(node)
    elif isinstance(node, cp.cumprod) and node.is_constant() and not node.is_nonneg():
        yield _Doubt(node, cp.Parameter(node.shape), f"{show(node)} may have either sign")


def _replaced(node: Any, doubts: dict[int, _Doubt]) -> Any:
    if isinstance(node, cp.Problem):
        return node  # its parts are judged by themselves
    if isinstance(node, cp.perspective):
        return cp.perspective(_replaced(node.f, doubts), node.args[0])
    if id(node) in doubts:
        node = doubts[id(node)].stand_in
        if isinstance(node, _Matrix):
            return node
    args = [_replaced(arg, doubts) for arg in node.args]
    unchanged = all(new is old for new, old in zip(args, node.args, strict=True))
    return node if unchanged else node.copy(args)


def _holds(part: Any, doubts: dict[int, _Doubt], gp: bool) -> bool:
    try:
        restated = _replaced(part, doubts)
    except ValueError:  # a cone or an atom needs what is no longer claimed
        return False
    return restated is part or (restated.is_dgp() if gp else restated.is_dcp())


def _require_complex_products(node: Any) -> None:
    """CVXPY calls a constant imaginary if its real part is below 1e-5, and two such real."""
    if not isinstance(node, BinaryOperator) or node.is_complex():
        return
    for constant in node.constants() if node.args[0].is_complex() else ():
        value = constant.value
        if constant.is_imag() and abs(value.real).max() > ROUNDING * abs(value.imag).max():
            raise ValueError(
                f"CVXPY takes {show(node)} to be real, as it overlooks real parts below 1e-5. "
                "Multiply the constants first, or write them in larger units."
            )


def require_true_claims(nodes: Iterable[Any], gp: bool = False) -> None:
    """Raise unless the objectives and constraints among some nodes are truly convex."""
    nodes = list(nodes)
    for node in nodes:
        _require_complex_products(node)
    doubts = {id(doubt.node): doubt for node in nodes for doubt in _doubts(node)}
    for part in nodes if doubts else ():
        is_part = isinstance(part, cp.Minimize | cp.Maximize | cp.Constraint)
        if is_part and not _holds(part, doubts, gp):
            blamed = [d for key, d in doubts.items() if not _holds(part, {key: d}, gp)]
            truth = (blamed or list(doubts.values()))[0].truth
            raise ValueError(f"The problem is not convex, because of {show(part)}: {truth}.")
