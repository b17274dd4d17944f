"""The affine atoms that only move and add entries.

CVXPY's own matrix builders take memory in proportion to the shape of a sparse parameter, and know
nothing of complex weights or of squares; on `Terms` each of these atoms is a line or two.
"""

from typing import Any

import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.conj import conj
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.imag import imag
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.real import real
from cvxpy.atoms.affine.reshape import reshape
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.upper_tri import upper_tri
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap

from optlayers._canon.terms import Shape, Terms, positions


def look_up(table: dict[Any, Any], node: object) -> Any:
    """A table's entry for the nearest class of a node, or None."""
    return next((table[kind] for kind in type(node).__mro__ if kind in table), None)


def reduced_axes(atom: Any) -> tuple[int, ...]:
    """The axes of its first argument that an atom with an `axis` runs over."""
    ndim = atom.args[0].ndim
    if atom.axis is None:
        return tuple(range(ndim))
    return tuple(int(axis) % ndim for axis in np.atleast_1d(atom.axis))


def fibres(atom: Any) -> np.ndarray:
    """The positions in its argument that an atom reduces, a row for each entry of the result.

    Within a row they are in Fortran order, which is how CVXPY lines up a geometric mean's weights.
    """
    axes = reduced_axes(atom)
    moved = np.moveaxis(positions(atom.args[0].shape), axes[::-1], range(-len(axes), 0))
    return moved.reshape(atom.size, -1)


def _select(atom: Any, x: Terms) -> Terms:
    return x.take(np.asarray(atom.numeric([positions(x.shape)])).astype(np.int64))


def _reshape(atom: Any, x: Terms) -> Terms:
    if atom.order == "C":
        return x
    flipped = x.transpose(range(len(x.shape))[::-1]).reshape(atom.shape[::-1])
    return flipped.transpose(range(atom.ndim)[::-1])


def _transpose(atom: Any, x: Terms) -> Terms:
    return x.transpose(range(atom.ndim)[::-1] if atom.axes is None else atom.axes)


def _concatenate(shape: Shape, parts: tuple[Terms, ...], axis: int | None) -> Terms:
    moved, start = [], 0
    for part in parts:
        padding = (1,) * (len(shape) - len(part.shape))
        part = part.reshape((part.size,) if axis is None else padding + part.shape)
        if len(part):
            at = list(part.coordinates)
            at[axis or 0] = at[axis or 0] + start
            moved.append(part.move(shape, np.ravel_multi_index(at, shape)))
        start += part.shape[axis or 0]
    return Terms.total(shape, moved or parts)


def _diagonal_matrix(atom: Any, x: Terms) -> Terms:
    row, column = x.entry + max(-atom.k, 0), x.entry + max(atom.k, 0)
    return x.move(atom.shape, row * atom.shape[1] + column)


def _diagonal(atom: Any, x: Terms) -> Terms:
    steps = np.arange(atom.size)
    return x.take((steps + max(-atom.k, 0)) * x.shape[1] + steps + max(atom.k, 0))


def _trace(atom: Any, x: Terms) -> Terms:
    *_, row, column = x.coordinates
    return x.where(row == column).sum((-2, -1))


# A rule takes the atom and the terms of its arguments. The caller gives the result its shape.
LINEAR: dict[type, Any] = {
    AddExpression: lambda atom, *xs: Terms.total(atom.shape, [x.broadcast(atom.shape) for x in xs]),
    NegExpression: lambda _, x: -x,
    Wrap: lambda _, x: x,
    real: lambda _, x: x.real,
    imag: lambda _, x: x.imag,
    conj: lambda _, x: x.conj(),
    Promote: lambda atom, x: x.broadcast(atom.shape),
    broadcast_to: lambda atom, x: x.broadcast(atom.shape),
    index: _select,
    special_index: _select,
    upper_tri: _select,
    reshape: _reshape,
    transpose: _transpose,
    Hstack: lambda atom, *xs: _concatenate(atom.shape, xs, 1 if atom.ndim > 1 else None),
    Vstack: lambda atom, *xs: _concatenate(atom.shape, xs, 0),
    Concatenate: lambda atom, *xs: _concatenate(atom.shape, xs, atom.axis),
    diag_vec: _diagonal_matrix,
    diag_mat: _diagonal,
    Sum: lambda atom, x: x.sum(reduced_axes(atom)),
    Trace: _trace,
}
