"""Why a problem cannot be a layer, in words that say what to write instead."""

from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression

LONGEST = 200  # characters of an expression in a message


def show(node: object) -> str:
    text = " ".join(str(node).replace("Approx(", "(").split())
    return text if len(text) <= LONGEST else f"{text[: LONGEST // 2]} ... {text[-LONGEST // 2 :]}"


def _culprit(node: Any, rules: str) -> Any:
    """The innermost part of a node that breaks the rules, "is_dcp" or "is_dgp"."""
    for arg in node.args if not isinstance(node, cp.Problem) else ():
        if not getattr(arg, rules)():
            return _culprit(arg, rules)
    return node


def _advice(node: Any) -> str:
    """What is wrong with a node whose arguments are all DCP."""
    if isinstance(node, cp.Minimize | cp.Maximize):
        wanted = "convex" if isinstance(node, cp.Minimize) else "concave"
        return f"The objective must be {wanted}, and it is {node.expr.curvature.lower()}."
    if isinstance(node, cp.constraints.Equality | cp.constraints.Zero):
        return "Both sides of an equality must be affine. Often `convex <= concave` will do."
    if isinstance(node, cp.Problem):
        return "A problem inside partial_optimize must be convex itself."
    if isinstance(node, cp.Constraint):
        return "An inequality must read `convex <= concave`, and a cone takes affine arguments."
    if isinstance(node, cp.QuadForm) and node.args[0].is_affine():
        return "Its matrix must be semidefinite: declare it PSD=True, or vouch with cp.psd_wrap."
    if isinstance(node, cp.Power) and node.p.parameters():
        return "The exponent of a variable must be a constant, unless gp=True."
    if isinstance(node, cp.Power) and node.p.value == 0.5:
        return "For the root of a sum of squares, write cp.norm(x)."
    if isinstance(node, cp.log):
        return "For the log of a sum of exponentials, write cp.log_sum_exp(x)."
    if isinstance(node, DivExpression) and not node.args[1].is_constant():
        return "For 1/x write cp.inv_pos(x), and for x²/y write cp.quad_over_lin(x, y)."
    if isinstance(node, MulExpression | DivExpression):
        if not any(arg.is_constant() for arg in node.args):
            if any(isinstance(arg, cp.log) for arg in node.args):
                return "For x log x write -cp.entr(x), and for x log(x/y) write cp.rel_entr(x, y)."
            return "Both factors have variables. For x'x write cp.sum_squares(x)."
        return "The factor's sign is not known: declare its parameters with nonneg=True."
    curvatures = ", ".join(arg.curvature.lower() for arg in node.args)
    return f"CVXPY cannot tell its curvature from that of its arguments ({curvatures})."


def require_convex(problem: cp.Problem, nodes: dict[int, Any], gp: bool) -> None:
    """Raise unless the problem is convex, or geometric, for any fixed value of its parameters."""
    rules = "is_dgp" if gp else "is_dcp"
    objective = [] if problem.objective.expr.is_constant() else [problem.objective]
    # CVXPY's own test passes over the constraints inside an indicator.
    for part in objective + [node for node in nodes.values() if isinstance(node, cp.Constraint)]:
        if isinstance(part, cp.FiniteSet):
            raise ValueError(
                f"The problem is not convex: {show(part)} makes a variable discrete. For the "
                "relaxation, bound it by the smallest and largest members of the set."
            )
        if getattr(part, rules)():
            continue
        culprit = _culprit(part, rules)
        if gp:
            is_leaf = isinstance(culprit, cp.Variable | cp.Parameter)
            advice = " Declare it with pos=True." if is_leaf else ""
            raise ValueError(
                f"The problem is not a geometric program (DGP), because of {show(culprit)}.{advice}"
            )
        advice = "It is geometric: pass gp=True." if problem.is_dgp() else _advice(culprit)
        raise ValueError(
            f"The problem is not convex by the DCP rules, because of {show(culprit)}. {advice}"
        )
