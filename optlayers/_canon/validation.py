"""What a problem is made of, and whether the lists that came with it match."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
from cvxpy.lin_ops.lin_utils import ID_COUNTER

from optlayers._canon.dcp_errors import show
from optlayers._canon.parameter_atoms import operands


def _children(node: Any) -> list[Any]:
    if isinstance(node, cp.Problem):
        return [node.objective, *node.constraints]
    if isinstance(node, cp.Variable):
        return [bound for bound in node.bounds or () if isinstance(bound, cp.Expression)]
    if isinstance(node, cp.perspective):
        return [*node.args, node.f]
    if isinstance(node, cp.PowCone3D | cp.PowConeND):
        return [*node.args, node.alpha]
    return operands(node)


def collect_nodes(problem: cp.Problem) -> dict[int, Any]:
    """Every node of a problem, by identity. CVXPY's own lists miss some of the parameters."""
    nodes, pending = {}, [problem]
    while pending:
        node = pending.pop()
        if id(node) not in nodes:
            nodes[id(node)] = node
            pending.extend(reversed(_children(node)))
    # An unpickled problem brings its own numbers, which the nodes made from here on must not reuse.
    highest = max(getattr(node, "id", 0) for node in nodes.values())
    ID_COUNTER.count = max(ID_COUNTER.count, highest + 1)
    return nodes


def _names(nodes: Sequence[Any]) -> str:
    return ", ".join(map(show, nodes))


def require_listed(
    problem: cp.Problem, nodes: dict[int, Any], parameters: Sequence[Any], variables: Sequence[Any]
) -> None:
    for given, kind, name in (
        (parameters, cp.Parameter, "parameters"),
        (variables, cp.Variable, "variables"),
    ):
        if isinstance(given, cp.Expression):
            raise ValueError(f"`{name}` must be a list: write [{show(given)}].")
        if isinstance(given, set | frozenset):
            raise ValueError(f"`{name}` must be a list: its order matters, and a set has none.")
        if wrong := [item for item in given if not isinstance(item, kind)]:
            hint = " For a multiplier, list constraint.dual_variables[0]." * (kind is cp.Variable)
            raise ValueError(
                f"`{name}` must hold cp.{kind.__name__} objects, not {_names(wrong)}.{hint}"
            )
    listed = [id(parameter) for parameter in parameters]
    if twice := [p for i, p in enumerate(parameters) if id(p) in listed[:i]]:
        raise ValueError(f"`parameters` lists {_names(twice)} more than once.")
    present = [node for node in nodes.values() if isinstance(node, cp.Parameter)]
    if missing := [parameter for parameter in present if id(parameter) not in listed]:
        raise ValueError(
            f"`parameters` must list every parameter of the problem, and lacks {_names(missing)}. "
            "Write data that never changes as a constant."
        )
    duals = {id(dual) for constraint in problem.constraints for dual in constraint.dual_variables}
    known = nodes.keys() | duals
    if strangers := [item for item in (*parameters, *variables) if id(item) not in known]:
        raise ValueError(f"The problem does not contain {_names(strangers)}.")
    if not variables:
        raise ValueError("`variables` is empty: list at least one variable to return.")
    if not any(isinstance(node, cp.Variable) for node in nodes.values()):
        raise ValueError("The problem has no variables.")


def _without(node: Any, doubtful: set[int]) -> Any:
    """A copy of a node in which some atoms are parameters of no known sign."""
    if id(node) in doubtful:
        return cp.Parameter(node.shape)
    args = [_without(arg, doubtful) for arg in node.args]
    unchanged = all(new is old for new, old in zip(args, node.args, strict=True))
    return node if unchanged else node.copy(args)


def _may_be_negative(node: Any) -> bool:
    if isinstance(node, cp.one_minus_pos | cp.eye_minus_inv | cp.GeoMean):
        return node.is_constant()
    if not isinstance(node, cp.Power | cp.MatrixFrac) or not node.is_constant():
        return False
    if isinstance(node, cp.MatrixFrac):
        return not node.args[1].is_psd()
    return not node.args[0].is_nonneg() and bool(node.p.parameters() or node.p.value % 2 == 1)


def trusted_signs(problem: cp.Problem, nodes: dict[int, Any]) -> set[int]:
    """The atoms of parameters that can be negative, where convexity needs them not to be.

    CVXPY takes p³, 1/p as `inv_pos`, and their like to be nonnegative, as they are on its domain.
    """
    doubtful = {key for key, node in nodes.items() if _may_be_negative(node)}
    if not doubtful:
        return doubtful
    parts = [problem.objective, *problem.constraints]
    try:
        return set() if all(_without(part, doubtful).is_dcp() for part in parts) else doubtful
    except (ValueError, TypeError, AttributeError):  # a node needs the sign, or cannot be copied
        return doubtful
