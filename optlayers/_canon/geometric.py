"""A geometric program as a convex one in the logarithms of its variables."""

from typing import Any

import cvxpy as cp
from cvxpy.reductions.dgp2dcp.canonicalizers import DgpCanonMethods
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp


class Logarithms(Dgp2Dcp):
    """CVXPY's reduction, part by part, with the logarithms of parameters left to torch."""

    def __init__(self) -> None:
        super().__init__()
        self.canon_methods = DgpCanonMethods(reduction=self)

    def canonicalize_tree(self, expr: Any, canonicalize_params: bool = True) -> tuple[Any, list]:
        if isinstance(expr, cp.Expression) and not expr.variables():
            return cp.log(expr), []
        return super().canonicalize_tree(expr, canonicalize_params)
