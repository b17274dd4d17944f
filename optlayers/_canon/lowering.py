"""One walk over a problem's expressions, which turns each into terms and rows of a cone program.

The problem has been found convex with its parameters held constant. That is all the walk needs:
where DPP's rules would fail, torch computes the coefficient or a new unknown stands in.
"""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone
from cvxpy.reductions.cone2cone.exact import ExactCone2Cone
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from optlayers._canon import cone_atoms, parameter_atoms, products
from optlayers._canon.affine_atoms import LINEAR, look_up, reduced_axes
from optlayers._canon.builder import ProgramBuilder
from optlayers._canon.constraints import CONSTRAINTS
from optlayers._canon.dcp_errors import show
from optlayers._canon.leaves import restate_bounds, variable_terms
from optlayers._canon.roots import root_terms
from optlayers._canon.terms import Terms
from optlayers._canon.versions import Conv, Huber
from optlayers._conic.cones.kinds import Kind

_PRODUCTS = {
    cp.multiply: products.multiply,
    DivExpression: products.multiply,
    MulExpression: products.matmul,
    cp.kron: products.kron,
    Conv: products.convolve,
    cp.convolve: products.convolve,
}

LEAST_WEIGHT = 1e-30


def _weight(terms: Terms, factor: Any, other: Any, quadratic: bool) -> Terms:
    """A factor's terms, kept from being exactly zero if it weighs an atom.

    Under a weight of zero the atom's epigraph variable would be free, and the slope in the weight
    would come out as zero. The least weight keeps it tight, which gives the slope to the right.
    """
    if not terms.has_sources or terms.is_complex or not factor.is_constant() or other.is_affine():
        return terms
    if quadratic and other.is_quadratic():
        return terms
    sign = 1.0 if factor.is_nonneg() else -1.0
    return terms + Terms.of(terms.shape, np.unique(terms.entry), 0, 0, sign * LEAST_WEIGHT)


class Lowering:
    """Lowers each expression once, however often it is used.

    Attributes:
        leaves: The terms of the variables and parameters. Nodes are told apart by identity, as
            CVXPY's numbers for them can repeat after unpickling.
        nonnegative: Atoms of parameters whose sign the problem's convexity rests on.
        signed: Expressions that a constraint keeps nonnegative, so that a domain need not.
    """

    def __init__(
        self,
        builder: ProgramBuilder,
        leaves: dict[int, Terms],
        nonnegative: set[int],
        signed: set[int],
    ) -> None:
        self.builder, self.leaves, self.nonnegative = builder, leaves, nonnegative
        self.signed = signed
        self._known: dict[tuple[int, bool], Terms] = {}
        self._alive: list[cp.Expression] = []  # so that no identity is used twice

    def terms(self, node: Any, quadratic: bool = False) -> Terms:
        """An expression's terms. `quadratic` says that squares may stay, as they will reach P."""
        if id(node) in self.leaves:
            return self.leaves[id(node)]
        key = (id(node), quadratic and not node.is_affine())
        if key not in self._known:
            terms = self._lower(node, key[1]).reshape(tuple(map(int, node.shape)))
            if terms.is_complex != bool(node.is_complex()):
                terms = terms.real if terms.is_complex else terms.scaled(1 + 0j)
            self._known[key] = terms
            self._alive.append(node)
        return self._known[key]

    def has_lowered(self, node: Any) -> bool:
        return (id(node), False) in self._known

    def require(self, constraint: Any, with_duals: bool = False) -> list[Terms]:
        """Add a constraint's rows, and return its multipliers."""
        if rule := look_up(CONSTRAINTS, constraint):
            return rule(self.builder, constraint, *map(self.terms, constraint.args))
        reductions = ApproxCone2Cone.CANON_METHODS | ExactCone2Cone.CANON_METHODS
        if (reduction := look_up(reductions, constraint)) is None:
            raise ValueError(f"{show(constraint)} has no form in the cones that a layer can solve.")
        duals: list[Terms] = []
        if with_duals:
            constraint, duals = self._on_copies(constraint)
        if constraint.is_complex():
            (constraint,), _ = cone_atoms.split(constraint, constraint.args)
        first, rest = reduction(constraint, constraint.args)
        self._graph(cp.Constant(0), [first, *rest])
        return duals

    def _on_copies(self, cone: Any) -> tuple[Any, list[Terms]]:
        """A composite cone over copies of its arguments, whose equalities carry its multipliers."""
        of_matrices = isinstance(cone, cp.OpRelEntrConeQuad)
        copies, duals = [], []
        for arg in cone.args:
            symmetric = of_matrices and arg.is_real()
            copies.append(cp.Variable(arg.shape, symmetric=symmetric, hermitian=arg.is_complex()))
            dual = self.builder.require(Kind.ZERO, self.terms(arg) - self.terms(copies[-1]))
            duals.append((dual + dual.adjoint()).scaled(0.5) if of_matrices else dual)
        return cone.copy(copies), duals

    def _lower(self, node: Any, quadratic: bool) -> Terms:
        if isinstance(node, cp.Constant):
            return Terms.constant(node.value)
        if isinstance(node, cp.Variable):
            return variable_terms(self.builder, node, self.terms)
        if node.size == 0:
            return Terms.constant(np.zeros(node.shape))
        if rule := look_up(LINEAR, node):
            return rule(node, *[self.terms(arg, quadratic) for arg in node.args])
        if rule := look_up(_PRODUCTS, node):
            return rule(self.builder, *self._factors(node, quadratic))
        if isinstance(node, indicator):
            return self._graph(cp.Constant(0), node.args)
        if isinstance(node, PartialProblem):
            return self._graph(node.args[0].objective.expr, node.args[0].constraints, quadratic)
        if isinstance(node, cp.perspective):
            return self._perspective(node)
        if all(arg.is_constant() for arg in node.args):
            return self._coefficient(node)
        if quadratic and (terms := self._quadratic(node)) is not None:
            return terms
        if quadratic and not isinstance(node, Huber):
            return self.terms(node)
        if isinstance(node, cp.QuadForm) and node.args[1].parameters():
            return self._through_root(node)
        if cone_atoms.loses_domain(node) and id(node.args[0]) not in self.signed:
            for constraint in node._domain():
                self.require(constraint)
        return self._graph(*cone_atoms.graph(node, list(map(self._proxy, node.args))), quadratic)

    def _graph(self, value: Any, constraints: list[Any], quadratic: bool = False) -> Terms:
        for constraint in constraints:
            self.require(constraint)
        return self.terms(cp.Expression.cast_to_const(value), quadratic)

    def _proxy(self, node: cp.Expression) -> cp.Expression:
        """An argument for CVXPY's rules: the same terms, but affine, and with no value to read."""
        if node.is_constant():
            return node
        mirrored = node.ndim == 2 and node.shape[0] == node.shape[1] and node.is_hermitian()
        if node.is_complex():
            proxy = cp.Variable(node.shape, complex=not mirrored, hermitian=mirrored)
        else:
            proxy = cp.Variable(node.shape, symmetric=mirrored)
        self._known[id(proxy), False] = self.terms(node)
        self._alive.append(proxy)
        return proxy

    def _through_root(self, form: Any) -> Terms:
        """x'Qx as ±‖Rx‖², for a Q of parameters and an R that torch computes from it."""
        (x, matrix), sign = form.args, 1 if form.is_atom_convex() else -1
        root = cp.Parameter(matrix.shape, complex=matrix.is_complex())
        signed = self.terms(matrix).scaled(sign)
        self._known[id(root), False] = root_terms(self.builder.sources, signed)
        self._alive.append(root)
        return self.terms(sign * cp.sum_squares(root @ cp.vec(x, order="C")))

    def _factors(self, node: Any, quadratic: bool) -> tuple[Terms, Terms]:
        args = node.args
        if isinstance(node, cp.multiply | DivExpression):
            # A scalar factor stays one number, so that a sparse matrix stays sparse.
            promoted = [isinstance(arg, Promote) for arg in args]
            if promoted.count(True) == 1:
                args = [arg.args[0] if isinstance(arg, Promote) else arg for arg in args]
        left, right = (self.terms(arg, quadratic) for arg in args)
        if not isinstance(node, DivExpression):
            first, second = args
            return _weight(left, first, second, quadratic), _weight(right, second, first, quadratic)
        if right.has_sources:
            return left, parameter_atoms.entrywise(self.builder.sources, torch.reciprocal, right)
        if len(right) < right.size:
            raise ValueError(f"{show(node)} divides by zero.")
        return left, replace(right, weight=1 / right.weight)

    def _coefficient(self, atom: Any) -> Terms:
        """An atom of parameters and constants."""
        arguments = list(map(self.terms, parameter_atoms.operands(atom)))
        if not atom.parameters() and not any(argument.has_sources for argument in arguments):
            value = parameter_atoms.constant_value(atom, arguments)
            if id(atom) in self.nonnegative and (value < 0).any():
                raise ValueError(f"The problem is not convex, because {show(atom)} is negative.")
            return Terms.constant(value)
        terms = parameter_atoms.compute(self.builder.sources, atom, arguments)
        if id(atom) in self.nonnegative:
            return parameter_atoms.entrywise(
                self.builder.sources, parameter_atoms.nonnegative, terms
            )
        return terms

    def _quadratic(self, atom: Any) -> Terms | None:
        """The terms of an atom that is a sum of squares or a quadratic form."""
        if isinstance(atom, cp.QuadForm):
            return products.quadratic_form(self.builder, *map(self.terms, atom.args))
        if isinstance(atom, cp.Power) and atom.p.value == 2:
            return products.square(self.builder, self.terms(atom.args[0]))
        if isinstance(atom, cp.quad_over_lin) and atom.args[1].is_constant():
            x, y = map(self.terms, atom.args)
            squares = products.square(self.builder, x).sum(reduced_axes(atom))
            if y.has_sources:
                fraction = parameter_atoms.entrywise(
                    self.builder.sources, lambda y: 1 / parameter_atoms.positive(y), y
                )
                return products.multiply(self.builder, squares, fraction)
            if not y.weight.sum() > 0:
                raise ValueError(f"The denominator of {show(atom)} must be positive.")
            return squares.scaled(1 / y.weight.sum())
        return None

    def _perspective(self, atom: Any) -> Terms:
        """s f(x/s): the rows of f, with s in the place of the number 1."""
        shared = self.leaves | {id(variable): self.terms(variable) for variable in atom.args}
        (s,) = self.terms(atom.args[0]).unknown
        blocks = self.builder.blocks
        start = len(blocks)

        def homogeneous(t: Terms) -> Terms:
            return Terms.of(t.shape, t.entry, np.where(t.unknown, t.unknown, s), t.source, t.weight)

        inner = Lowering(self.builder, shared, self.nonnegative, self.signed)
        for variable in atom.args[1:]:  # they bound f's domain, so they hold for x/s too
            restate_bounds(self.builder, variable, inner.terms)
        value = inner.terms(atom.f)
        blocks[start:] = [b._replace(slack=homogeneous(b.slack)) for b in blocks[start:]]
        return homogeneous(value)
