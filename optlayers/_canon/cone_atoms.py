"""Convex and concave atoms in terms of simpler ones and constraints.

Nearly all of this is CVXPY's. The exceptions are where it would round an exponent, handle only
some shapes, or write to the user's expression.
"""

from collections.abc import Callable
from fractions import Fraction
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS as COMPLEX_RULES
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS as CONE_RULES

from optlayers._canon.affine_atoms import fibres, look_up
from optlayers._canon.dcp_errors import show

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
    if args[1].parameters():
        raise ValueError(
            f"{show(atom)} has a parameter as its matrix, which DPP allows only as a term of the "
            "objective. Here, make a factor L of the matrix LL' the parameter, and write "
            "cp.sum_squares(L.T @ x)."
        )
    return CONE_RULES[cp.QuadForm](atom, args)


def _huber(atom: Any, args: list[cp.Expression]) -> Graph:
    excess = cp.Variable(atom.shape)
    return cp.square(args[0] - excess) + 2 * cp.multiply(atom.M, cp.abs(excess)), []


def _support_function(atom: Any, args: list[cp.Expression]) -> Graph:
    return CONE_RULES[SuppFuncAtom](SimpleNamespace(_parent=atom._parent), args)


_RULES: dict[type, Callable[..., Graph]] = CONE_RULES | {
    cp.PowerApprox: _power,
    cp.Pnorm: _pnorm,
    cp.PnormApprox: _pnorm,
    cp.GeoMean: _geometric_mean,
    cp.GeoMeanApprox: _geometric_mean,
    cp.QuadForm: _quad_form,
    cp.huber: _huber,
    SuppFuncAtom: _support_function,
}


def split(node: Any, args: list[cp.Expression]) -> Any:
    """An atom or a constraint over complex arguments, as CVXPY restates it over real ones."""
    real = [cp.real(arg) if arg.is_complex() else arg for arg in args]
    imag = [cp.imag(arg) if arg.is_complex() else None for arg in args]
    if (rule := look_up(COMPLEX_RULES, node)) is None:
        raise ValueError(f"{show(node)} has a complex argument, which CVXPY does not allow there.")
    return rule(node, real, imag, {})


def _complex_graph(atom: Any, args: list[cp.Expression]) -> Graph:
    if isinstance(atom, cp.quad_over_lin):
        rows = _rows(atom, args[0])
        return cp.quad_over_lin(cp.hstack([cp.real(rows), cp.imag(rows)]), args[1], axis=1), []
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
