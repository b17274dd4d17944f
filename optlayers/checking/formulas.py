"""A layer's problem as its user wrote it, evaluated by NumPy with no cone program in between."""

import pickle
from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from optlayers._call.storage import Definition
from optlayers._canon.parameters import is_self_adjoint, support
from optlayers._canon.validation import collect_nodes

Arrays = list[np.ndarray]  # a value for each variable, or for each parameter
DRAWS = 6

# CVXPY has the value of these only from a solve, or a layer solves an approximation of them.
_NO_FORMULA = (SuppFuncAtom, cp.quantum_rel_entr, cp.RelEntrConeQuad, cp.OpRelEntrConeQuad)
_OF_NONNEGATIVE = (cp.entr, cp.log, cp.rel_entr, cp.kl_div, cp.GeoMean, cp.Pnorm, cp.Power)


def _value(node: Any, known: dict[int, Any]) -> np.ndarray:
    """An expression's value. `known` holds those of the leaves, and gains those of the atoms."""
    if id(node) not in known:
        known[id(node)] = _compute(node, known)
    return known[id(node)]


def _compute(node: Any, known: dict[int, Any]) -> Any:
    if isinstance(node, cp.Constant | cp.Parameter):
        return node.value
    if isinstance(node, indicator):  # its constraints count among the problem's
        return np.zeros(())
    if isinstance(node, PartialProblem):  # as do its constraints and its variables
        return _value(node.args[0].objective.expr, known)
    args = [_value(arg, known) for arg in node.args]
    if isinstance(node, cp.perspective):
        scaled = {id(v): x / args[0] for v, x in zip(node.args[1:], args[1:], strict=True)}
        return args[0] * _value(node.f, scaled)
    if getattr(node, "is_clipped", False):  # -1e-17 is zero, and more is a broken constraint
        args = [np.maximum(arg, 0) for arg in args]
    try:
        result = node.numeric(args)
    except np.linalg.LinAlgError:  # a singular matrix, outside the domain
        return np.full(node.shape, np.nan)
    return np.reshape(result.toarray() if sp.issparse(result) else result, node.shape)


def _prepare(node: Any) -> None:
    """Undo CVXPY's rounding of exponents, and mark the atoms that take no negative argument."""
    if isinstance(node, _NO_FORMULA) or bool(getattr(node, "quad_approx", None)):
        raise NotImplementedError(f"{type(node).__name__} has no exact formula")
    if isinstance(node, cp.PnormApprox) and node.approx_error:
        node.__class__, node.p = cp.Pnorm, node.original_p  # type: ignore[assignment]
    elif isinstance(node, cp.GeoMeanApprox) and node.approx_error:
        node.__class__, node.w = cp.GeoMean, tuple(np.divide(node.p, sum(node.p)))  # type: ignore[assignment]
    is_candidate = isinstance(node, _OF_NONNEGATIVE) and not isinstance(node, cp.log1p)
    if is_candidate and not node.is_constant() and not _has_free_exponent(node) and node._domain():
        node.is_clipped = True


def _has_free_exponent(node: Any) -> bool:
    return isinstance(node, cp.Power) and bool(node.p.parameters())


def _conditions(node: Any) -> Iterator[Any]:
    """The constraints in a part of a problem: stated, declared, or the domains of its atoms."""
    if isinstance(node, cp.Constraint):
        yield node
    elif isinstance(node, cp.Variable):
        yield from node.domain
    elif isinstance(node, cp.perspective):
        for x in node.args[1:]:
            for sign, bound in zip((1, -1), x.bounds or (), strict=False):
                yield sign * x >= sign * node.args[0] * cp.Expression.cast_to_const(bound)
    elif isinstance(node, cp.atoms.atom.Atom) and not node.is_constant():
        # A convex argument cannot be kept above zero, so a power takes its positive part.
        has_domain = not _has_free_exponent(node) and node.args[0].is_concave()
        yield from node._domain() if has_domain else ()


def _excesses(constraint: Any) -> list[Any]:
    """Expressions that are zero where an equality holds, and at most zero where any other does."""
    first, *rest = constraint.args
    if isinstance(constraint, cp.constraints.Equality | cp.constraints.Inequality):
        return [first - rest[0]]
    if isinstance(constraint, cp.SOC):
        axis = constraint.axis if rest[0].ndim == 2 else None
        return [cp.pnorm(rest[0], 2, axis) - first]
    if isinstance(constraint, cp.PSD):
        return [cp.lambda_max(-(first + cp.conj(cp.swapaxes(first, -1, -2))) / 2)]
    if isinstance(constraint, cp.ExpCone):
        return [first + cp.rel_entr(*map(cp.pos, rest)), -rest[0], -rest[1]]
    if isinstance(constraint, cp.PowCone3D):
        alpha = np.reshape(constraint.alpha.value, first.shape)
        logs = cp.multiply(alpha, cp.log(cp.pos(first))) + cp.multiply(
            1 - alpha, cp.log(cp.pos(rest[0]))
        )
        return [cp.abs(rest[1]) - cp.exp(logs), -first, -rest[0]]
    if isinstance(constraint, cp.PowConeND):
        logs = cp.sum(cp.multiply(constraint.alpha, cp.log(cp.pos(first))), constraint.axis)
        return [cp.abs(rest[0]) - cp.exp(logs), -first]
    return [-first if isinstance(constraint, cp.NonNeg) else first]


def _walk(node: Any, seen: dict[int, Any]) -> dict[int, Any]:
    """The nodes below one, without those inside a perspective, whose variables are scaled."""
    if id(node) not in seen:
        seen[id(node)] = node
        for child in (
            [node.objective, *node.constraints] if isinstance(node, cp.Problem) else node.args
        ):
            _walk(child, seen)
    return seen


def structured(leaf: Any, array: np.ndarray) -> np.ndarray:
    """The part of an array that has a leaf's symmetry and zeros."""
    if is_self_adjoint(leaf) or leaf.attributes["symmetric"]:
        array = (array + (array.conj() if is_self_adjoint(leaf) else array).mT) / 2
    if (kept := support(leaf)) is not None:
        array = array * np.isin(np.arange(leaf.size), kept).reshape(leaf.shape)
    return 1j * array.imag if leaf.attributes["imag"] else array


class Formulas:
    """A private copy of a problem, at one sample's parameters.

    Its rows are the cost, which is the objective or for a maximum its negative, and then the
    excess of each entry of each constraint.

    Attributes:
        owners: The constraint of each row but the first.
        is_equality: Which rows must be zero.
    """

    def __init__(self, definition: Definition) -> None:
        problem, self.gp = definition.problem, definition.gp
        parts = problem.objective, problem.constraints, definition.parameters, problem.variables()
        objective, constraints, self.parameters, self.variables = pickle.loads(pickle.dumps(parts))
        self.problem = cp.Problem(objective, constraints)
        for node in collect_nodes(self.problem).values():
            _prepare(node)
        self.sign = -1 if isinstance(objective, cp.Maximize) else 1
        self.conditions = [
            c for node in _walk(self.problem, {}).values() for c in _conditions(node)
        ]
        self._rows = [objective.expr]
        self.owners, equalities = [], [False]
        for condition in self.conditions:
            for excess in _excesses(condition):
                self._rows += (
                    [cp.real(excess), cp.imag(excess)] if excess.is_complex() else [excess]
                )
                count = excess.size * (1 + excess.is_complex())
                self.owners += [condition] * count
                equalities += [isinstance(condition, cp.constraints.Equality | cp.Zero)] * count
        self.is_equality = np.array(equalities)
        self._random = np.random.default_rng(0)

    def assign(self, values: Sequence[np.ndarray], rounding: float) -> None:
        """Take a sample's parameters, which are known to a relative `rounding`."""
        self._values = [structured(*pair) for pair in zip(self.parameters, values, strict=True)]
        self._rounding = rounding
        for parameter, value in zip(self.parameters, self._values, strict=True):
            parameter.save_value(value)

    def value(self, expression: Any) -> np.ndarray:
        """The value of an expression of parameters."""
        return _value(expression, dict(zip(map(id, self.parameters), self._values, strict=True)))

    def __call__(self, point: Arrays, values: Arrays | None = None) -> np.ndarray:
        leaves = [*self.variables, *self.parameters]
        known = dict(zip(map(id, leaves), [*point, *(values or self._values)], strict=True))
        rows = np.concatenate([np.ravel(_value(row, known)).real for row in self._rows])
        rows[0] *= self.sign
        return rows

    def violations(self, rows: np.ndarray) -> np.ndarray:
        return np.where(self.is_equality, abs(rows), rows.clip(min=0))[1:]

    def variation(self, point: Arrays, radii: Sequence[Any]) -> np.ndarray:
        """How far each row moves when the variables move by their radii, and the data by rounding.

        This is the yardstick for a row, in its own units. It is infinite where it is not known.
        """
        rows, changes = self(point), []
        for draw in range(DRAWS):
            triples = zip(self.variables, point, radii, strict=True)
            # A step toward zero can leave a domain, so some draws take none.
            moved = [x + structured(v, r * self._noise(x, draw % 3 == 0)) for v, x, r in triples]
            values = [
                p * (1 + self._rounding * self._random.uniform(-1, 1, p.shape))
                for p in self._values
            ]
            changes.append(abs(self(moved, values) - rows))
        largest = np.fmax.reduce(np.where(np.isfinite(changes), changes, np.nan))
        return np.where(np.isnan(largest), np.inf, largest + np.finfo(float).eps * 8 * abs(rows))

    def _noise(self, like: np.ndarray, outward: bool) -> np.ndarray:
        if np.iscomplexobj(like):
            return self._noise(like.real, outward) + 1j * self._noise(like.imag, outward)
        signs = np.copysign(1, like) if outward else self._random.choice([-1, 1], like.shape)
        return signs * self._random.uniform(0.5, 1.5, like.shape)
