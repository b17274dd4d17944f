"""The terms of variables and parameters, which depend on their attributes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from cvxpy import Expression

from optlayers._canon.bounds import has_bounds
from optlayers._canon.builder import ProgramBuilder
from optlayers._canon.constraints import semidefinite, triangle
from optlayers._canon.parameters import is_self_adjoint, stored_bound, support
from optlayers._canon.terms import Terms, positions
from optlayers._conic.cones.kinds import Kind


def _spread(leaf: Any, stored: Terms) -> Terms:
    """The whole array, from the entries that are stored."""
    kept = support(leaf)
    return (
        stored.reshape(leaf.shape) if kept is None else stored.move(leaf.shape, kept[stored.entry])
    )


def parameter_terms(builder: ProgramBuilder, leaf: Any, stored: Terms) -> Terms:
    """A parameter, with what rounding left of a breach of its structure averaged away."""
    terms = _spread(leaf, stored)
    if leaf.attributes["imag"]:
        terms = terms.imag.scaled(1j)
    if is_self_adjoint(leaf) and leaf.is_complex():
        return (terms + terms.adjoint()).scaled(0.5)
    if is_self_adjoint(leaf) or leaf.attributes["symmetric"]:
        # Added up in torch, each entry is one source, which spares P and A a scatter.
        doubled = builder.sources.plus_transpose(terms)
        at = positions(terms.shape)
        return doubled.take(np.minimum(at, at.mT)).scaled(0.5)
    return terms


def _symmetric(builder: ProgramBuilder, shape: tuple[int, ...]) -> tuple[Terms, Terms]:
    rows = triangle(shape)
    stored = builder.unknowns((int(rows.max(initial=-1)) + 1,))
    return stored, stored.take(rows)


def _skew_symmetric(builder: ProgramBuilder, shape: tuple[int, ...]) -> Terms:
    above = np.flatnonzero(np.triu(np.ones(shape, bool), 1))
    upper = builder.unknowns(above.shape).move(shape, above)
    return upper - upper.adjoint()


def _real_array(builder: ProgramBuilder, leaf: Any) -> tuple[Terms, Terms]:
    """New unknowns for a variable's real or imaginary part, and the array that they fill."""
    if is_self_adjoint(leaf) or leaf.attributes["symmetric"]:
        return _symmetric(builder, leaf.shape)
    kept = support(leaf)
    stored = builder.unknowns((math.prod(leaf.shape) if kept is None else len(kept),))
    return stored, _spread(leaf, stored)


def _complex_array(builder: ProgramBuilder, leaf: Any) -> Terms:
    if is_self_adjoint(leaf):
        imag = _skew_symmetric(builder, leaf.shape).scaled(1j)
    else:
        imag = _real_array(builder, leaf)[1].scaled(1j)
    return imag if leaf.attributes["imag"] else _real_array(builder, leaf)[1] + imag


def _bounded_array(
    builder: ProgramBuilder, leaf: Any, lower: Callable[[Expression], Terms]
) -> Terms:
    stored, terms = _real_array(builder, leaf)
    if leaf.is_nonneg():
        builder.require(Kind.NONNEGATIVE, stored)
    if leaf.is_nonpos():
        builder.require(Kind.NONNEGATIVE, -stored)
    for sign, bound in zip((1, -1), leaf.bounds or (), strict=False):
        limit = (
            lower(bound) if isinstance(bound, Expression) else Terms.constant(stored_bound(bound))
        )
        bounded = stored if limit.size in (1, stored.size) else terms
        limit = limit.reshape((limit.size,)).broadcast((bounded.size,))
        builder.require(Kind.NONNEGATIVE, (bounded - limit).scaled(sign))
    return terms


def restate_bounds(
    builder: ProgramBuilder, leaf: Any, lower: Callable[[Expression], Terms]
) -> None:
    """Require once more those bounds of a variable that a positive factor changes: not 0 or inf."""
    for sign, bound in zip((1, -1), leaf.bounds or (), strict=False):
        limit = lower(Expression.cast_to_const(bound)).broadcast(leaf.shape)
        entries = np.setdiff1d(limit.entry, limit.entry[np.isinf(limit.weight)])
        builder.require(Kind.NONNEGATIVE, (lower(leaf) - limit).take(entries).scaled(sign))


def require_continuous(leaf: Any) -> None:
    if leaf.attributes["integer"] or leaf.attributes["boolean"]:
        relaxed = "bounds=[0, 1]" if leaf.attributes["boolean"] else "no such attribute"
        raise ValueError(
            f"Variable {leaf.name()} is integer or boolean, so the problem is not convex and its "
            f"solution has no gradient. For the relaxation, declare it with {relaxed}."
        )


def variable_terms(
    builder: ProgramBuilder, leaf: Any, lower: Callable[[Expression], Terms]
) -> Terms:
    """New unknowns for a variable, with the constraints that its attributes stand for."""
    require_continuous(leaf)
    if leaf.is_complex() and has_bounds(leaf):
        raise ValueError(f"Variable {leaf.name()} is complex, so it cannot have a sign or bounds.")
    terms = (
        _complex_array(builder, leaf) if leaf.is_complex() else _bounded_array(builder, leaf, lower)
    )
    if leaf.attributes["PSD"] or leaf.attributes["NSD"]:
        semidefinite(builder, terms if leaf.attributes["PSD"] else -terms)
    return terms
