"""Convex and concave atoms in terms of simpler ones and constraints.

Nearly all of this is CVXPY's. The exceptions are where it would round an exponent, handle only
some shapes or sizes, drop part of a matrix or a domain, or write to the user's expression.
"""

from collections.abc import Callable
from fractions import Fraction
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS as COMPLEX_RULES
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS as CONE_RULES
from cvxpy.utilities.power_tools import is_power2

from optlayers._canon.affine_atoms import fibres, look_up
from optlayers._canon.claims import require_true_claims
from optlayers._canon.dcp_errors import show
from optlayers._canon.definite import better_factor
from optlayers._canon.validation import collect_nodes
from optlayers._canon.versions import Huber

Graph = tuple[cp.Expression, list[cp.Constraint]]

# An exponent that is exactly a ratio of integers up to this takes a few second-order cones, which
# every backend has. Any other takes a power cone, and is never rounded.
SIMPLE_RATIO = 16


def _is_simple(ratios: Any, exact: Any) -> bool:
    return all(
        max(abs(r.numerator), r.denominator) <= SIMPLE_RATIO and abs(r - e) <= 1e-15 * abs(e)
        for r, e in zip(map(Fraction, ratios), exact, strict=True)
    )


def _power(atom: Any, args: list[cp.Expression]) -> Graph:
    p = float(atom.p.value)
    if _is_simple([atom.p_used], [p]):
        return CONE_RULES[cp.PowerApprox](atom, args)
    t, constraints = CONE_RULES[cp.Power](cp.Power(args[0], p), args)
    # CVXPY's default gives an even power the whole line only if it is a power of two.
    if p > 1 and p % 2 == 0 and not np.log2(p).is_integer():
        constraints.append(args[0] >= 0)
    return t, constraints


def stated_signs(constraints: list[Any]) -> set[int]:
    """The identities of the expressions that some constraints keep nonnegative."""
    floors = [c.args for c in constraints if isinstance(c, cp.constraints.Inequality)]
    return {id(above) for below, above in floors if below.is_nonneg()}


def loses_domain(atom: Any) -> bool:
    """Whether an atom's cones let through a negative argument, which its domain excludes.

    Those of x^(8/5) describe |x|^(8/5), and the mean of a single entry has none.
    """
    if not isinstance(atom, cp.PowerApprox | cp.GeoMean) or atom.args[0].is_nonneg():
        return False
    if isinstance(atom, cp.GeoMean):
        return len(atom.w) == 1 and atom.args[0].is_concave()
    p = Fraction(atom.p_used)
    is_dyadic = p > 1 and p.denominator > 1 and is_power2(p.numerator)
    return is_dyadic and _is_simple([p], [float(atom.p.value)]) and atom.args[0].is_affine()


def _rows(atom: Any, x: cp.Expression) -> cp.Expression:
    """The argument of a reduction, with a row for each entry of the result."""
    return cp.vec(x, order="C")[fibres(atom)]


def _pnorm(atom: Any, args: list[cp.Expression]) -> Graph:
    if atom.original_p == 2:
        t = cp.Variable(atom.size)
        return t, [cp.SOC(t, _rows(atom, args[0]), axis=1)]
    if isinstance(atom, cp.PnormApprox) and _is_simple([atom.p], [atom.original_p]):
        return CONE_RULES[cp.PnormApprox](atom, args)
    return CONE_RULES[cp.Pnorm](cp.Pnorm(args[0], atom.original_p), args)


def _geometric_mean(atom: Any, args: list[cp.Expression]) -> Graph:
    weights = np.asarray(atom.p, float) / float(sum(atom.p))
    if isinstance(atom, cp.GeoMeanApprox) and _is_simple(atom.w, weights):
        return CONE_RULES[cp.GeoMeanApprox](atom, args)
    factors, t = _rows(atom, args[0])[:, atom._keep], cp.Variable(atom.size)
    if len(weights) == 1:
        return factors, []
    return t, [cp.PowConeND(factors, t, np.tile(weights, (atom.size, 1)), axis=1)]


def _quad_form(atom: Any, args: list[cp.Expression]) -> Graph:
    sign, factor = _signed_factor(atom)
    if factor is None:
        return CONE_RULES[cp.QuadForm](atom, args)
    return sign * cp.sum_squares(factor.T @ args[0]), []


def _signed_factor(atom: Any) -> tuple[int, Any]:
    """The sign of a quadratic form, and a factor of its matrix if CVXPY's will not do."""
    matrix = atom.args[1].value
    # CVXPY finds a small matrix both convex and concave.
    is_convex = atom.is_atom_convex() and not (atom.is_atom_concave() and matrix.trace().real < 0)
    sign = 1 if is_convex else -1
    try:
        return sign, better_factor(sign * matrix)
    except np.linalg.LinAlgError:
        raise ValueError(f"The matrix of {show(atom)} is not semidefinite.") from None


def _is_whole_sum(atom: Any) -> bool:
    """Whether more of the largest are asked for than there are, which CVXPY makes unbounded."""
    if isinstance(atom, cp.lambda_sum_largest):
        return atom.k > atom.args[0].shape[-1]
    return isinstance(atom, cp.sum_largest) and atom.k * atom.size > atom.args[0].size


def _sum_largest(atom: Any, args: list[cp.Expression]) -> Graph:
    if _is_whole_sum(atom):
        return cp.sum(args[0], atom.axis), []
    return CONE_RULES[cp.sum_largest](atom, args)


def _sum_largest_eigenvalues(atom: Any, args: list[cp.Expression]) -> Graph:
    if not _is_whole_sum(atom):
        return CONE_RULES[cp.lambda_sum_largest](atom, args)
    (matrix,) = args
    return Trace(matrix), [cp.upper_tri(matrix - cp.swapaxes(matrix, -1, -2)) == 0]


def _divergence(atom: Any, args: list[cp.Expression]) -> Graph:
    """CVXPY's rule broadcasts only a scalar."""
    whole = [x if x.shape == atom.shape else cp.broadcast_to(x, atom.shape) for x in args]
    return look_up(CONE_RULES, atom)(atom, whole)


def _huber(atom: Any, args: list[cp.Expression]) -> Graph:
    if not atom.M.parameters() and np.isinf(atom.M.value):
        return cp.square(args[0]), []
    excess = cp.Variable(atom.shape)
    return cp.square(args[0] - excess) + 2 * cp.multiply(atom.M, cp.abs(excess)), []


def _is_misread(node: Any) -> bool:
    """Whether CVXPY's own cones for a node describe some other function."""
    if isinstance(node, cp.QuadForm):
        return node.args[1].is_real() and _signed_factor(node)[1] is not None
    is_rounded = getattr(node, "approx_error", 0) > 1e-12
    return is_rounded or _is_whole_sum(node)


def _support_function(atom: Any, args: list[cp.Expression]) -> Graph:
    """CVXPY has put the set in cones already, so what it gets wrong can only be refused."""
    x, constraints = atom._parent.x, atom._parent.constraints
    if args[0].size != x.size:
        raise ValueError(f"{show(atom.args[0])} must have the size of the support function's set.")
    nodes = collect_nodes(cp.Problem(cp.Minimize(0), constraints)).values()
    require_true_claims(nodes)
    signed = stated_signs(constraints)
    for node in nodes:
        if _is_misread(node) or (loses_domain(node) and id(node.args[0]) not in signed):
            raise ValueError(
                f"CVXPY does not state {show(node)} exactly in the set of a support function. "
                "Write the set with norms, and with exponents that are ratios of small integers."
            )
    return CONE_RULES[SuppFuncAtom](SimpleNamespace(_parent=atom._parent), args)


_RULES: dict[type, Callable[..., Graph]] = CONE_RULES | {
    cp.PowerApprox: _power,
    cp.Pnorm: _pnorm,
    cp.PnormApprox: _pnorm,
    cp.GeoMean: _geometric_mean,
    cp.GeoMeanApprox: _geometric_mean,
    cp.QuadForm: _quad_form,
    cp.sum_largest: _sum_largest,
    cp.lambda_sum_largest: _sum_largest_eigenvalues,
    cp.kl_div: _divergence,
    cp.rel_entr: _divergence,
    Huber: _huber,
    SuppFuncAtom: _support_function,
}


def split(node: Any, args: list[cp.Expression]) -> Any:
    """An atom or a constraint over complex arguments, as CVXPY restates it over real ones."""
    real = [cp.real(arg) if arg.is_complex() else arg for arg in args]
    imag = [cp.imag(arg) if arg.is_complex() else None for arg in args]
    if (rule := look_up(COMPLEX_RULES, node)) is None:
        raise ValueError(f"{show(node)} has a complex argument, which CVXPY does not allow there.")
    return rule(node, real, imag, {})


def _real_form(matrix: cp.Expression) -> cp.Expression:
    """A real symmetric matrix that has each eigenvalue of a Hermitian one twice."""
    real, imag = cp.real(matrix), cp.imag(matrix)
    return cp.symmetric_wrap(cp.bmat([[real, -imag], [imag, real]]))


def _complex_graph(atom: Any, args: list[cp.Expression]) -> Graph:
    if isinstance(atom, cp.quad_over_lin):
        rows = _rows(atom, args[0])
        return cp.quad_over_lin(cp.hstack([cp.real(rows), cp.imag(rows)]), args[1], axis=1), []
    if isinstance(atom, cp.von_neumann_entr | cp.quantum_rel_entr):
        return atom.copy(list(map(_real_form, args))) / 2, []
    real, imag = split(atom, args)
    return real if imag is None else real + 1j * imag, []


def graph(atom: Any, args: list[cp.Expression]) -> Graph:
    """An expression that can stand for an atom of affine arguments, and its constraints."""
    if any(arg.is_complex() for arg in args):
        return _complex_graph(atom, args)
    rule = look_up(_RULES, atom)
    if rule is None:
        raise ValueError(f"{show(atom)} has no form in the cones that a layer can solve.")
    return rule(atom, args)
