"""CVXPY's atoms in torch, for the subexpressions that are made of parameters alone.

Every function takes a leading batch axis. Outside its domain it gives NaN or infinity, which makes
the sample invalid; none of them raises.
"""

import math
import pickle
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpy.atoms.elementwise import hyperbolic, logic, normcdf, trig
from cvxpy.atoms.suppfunc import SuppFuncAtom
from torch import Tensor

from optlayers._canon.affine_atoms import fibres, look_up, reduced_axes
from optlayers._canon.dcp_errors import show
from optlayers._canon.maps import Stored
from optlayers._canon.sources import Sources
from optlayers._canon.terms import Terms
from optlayers._canon.versions import Huber

Function = Callable[..., Tensor]


def operands(atom: Any) -> list[cp.Expression]:
    """An atom's arguments, with those that CVXPY keeps out of `args`."""
    hidden = look_up({cp.Power: "p", Huber: "M", cp.gmatmul: "A"}, atom)
    return [*atom.args, getattr(atom, hidden)] if hidden else atom.args


def positive(x: Tensor) -> Tensor:
    return torch.where(x > 0, x, math.nan)


def nonnegative(x: Tensor) -> Tensor:
    return torch.where(x >= 0, x, math.nan)


def _huber(x: Tensor, threshold: Tensor) -> Tensor:
    return torch.where(x.abs() <= threshold, x * x, threshold * (2 * x.abs() - threshold))


def _relative_entropy(x: Tensor, y: Tensor) -> Tensor:
    return torch.where((x >= 0) & (y >= 0), torch.xlogy(x, x) - torch.xlogy(x, y), math.nan)


def _largest(x: Tensor, k: float) -> Tensor:
    ratios = (k - torch.arange(x.shape[-1], dtype=x.dtype, device=x.device)).clamp(0, 1)
    return (x.sort(descending=True).values * ratios).sum(-1)


def _pnorm(atom: Any) -> Function:
    p = float(atom.original_p)
    if p == 2:
        return partial(torch.linalg.vector_norm, dim=-1)

    def norm(x: Tensor) -> Tensor:
        # In units of the entry that counts most, the powers neither overflow nor all vanish.
        unit = x.detach().abs().amax(-1) if p > 0 else x.detach().amin(-1)
        unit = torch.where(unit > 0, unit, 1)
        x = x / unit[..., None]
        if p > 1:
            return unit * torch.linalg.vector_norm(x, p, dim=-1)
        return unit * nonnegative(x).pow(p).sum(-1).pow(1 / p)

    return norm


def _geometric_mean(atom: Any) -> Function:
    weights = np.zeros(len(atom._keep))
    weights[atom._keep] = np.asarray(atom.p, float) / float(sum(atom.p))
    stored = Stored(weights)
    return lambda x: x.pow(stored.on(x.device)).prod(-1)


def _dotsort(x: Tensor, w: Tensor) -> Tensor:
    x, w = x[..., None].flatten(1), w[..., None].flatten(1)
    padded = torch.nn.functional.pad(w, (0, x.shape[1] - w.shape[1]))
    return (x.sort().values * padded.sort().values).sum(-1)


def _spectrum(decompose: Function, matrix: Tensor) -> Tensor:
    """Eigenvalues or singular values. LAPACK would fail the whole batch for one NaN."""
    finite = matrix.isfinite().all(-1).all(-1)
    values = decompose(torch.where(finite[..., None, None], matrix, 0))
    return torch.where(finite[..., None], values, math.nan)


def _eigenvalues(matrix: Tensor) -> Tensor:
    return _spectrum(torch.linalg.eigvalsh, (matrix + matrix.mH) / 2)


def _largest_eigenvalues(matrix: Tensor, k: float) -> Tensor:
    return _largest(_eigenvalues(matrix), k)


def _cholesky(matrix: Tensor) -> Tensor:
    """Unlike the small eigenvalues, this factor is accurate whatever the units of the rows."""
    factor, info = torch.linalg.cholesky_ex((matrix + matrix.mH) / 2)
    return torch.where(info[..., None, None] == 0, factor, math.nan)


def _log_determinant(matrix: Tensor) -> Tensor:
    return 2 * _cholesky(matrix).diagonal(dim1=-2, dim2=-1).real.log().sum(-1)


def _trace_of_inverse(matrix: Tensor) -> Tensor:
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    inverse = torch.linalg.solve_triangular(_cholesky(matrix), identity, upper=False)
    return (inverse.conj() * inverse).real.sum((-2, -1))


def _inverse(matrix: Tensor) -> Tensor:
    inverse, info = torch.linalg.inv_ex(matrix)
    return torch.where(info[..., None, None] == 0, inverse, math.nan)


def _quadratic(x: Tensor, matrix: Tensor) -> Tensor:
    dtype = torch.promote_types(x.dtype, matrix.dtype)
    columns = (x if x.ndim == 3 else x[..., None]).to(dtype)
    return (columns.conj() * (matrix.to(dtype) @ columns)).sum((1, 2)).real


def _resolvent(matrix: Tensor) -> Tensor:
    return _inverse(torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device) - matrix)


def _geometric_product(x: Tensor, exponents: Tensor) -> Tensor:
    return (exponents @ (x if x.ndim == 3 else x[..., None]).log()).exp()


_ENTRYWISE: dict[type, Function] = {
    cp.abs: torch.abs,
    cp.exp: torch.exp,
    cp.log: torch.log,
    cp.log1p: torch.log1p,
    cp.entr: torch.special.entr,
    cp.logistic: lambda x: torch.logaddexp(x, torch.zeros_like(x)),
    cp.xexp: lambda x: x * x.exp(),
    cp.Power: torch.pow,
    Huber: _huber,
    cp.rel_entr: _relative_entropy,
    cp.kl_div: lambda x, y: _relative_entropy(x, y) - x + y,
    cp.maximum: lambda *xs: reduce(torch.maximum, xs),
    cp.minimum: lambda *xs: reduce(torch.minimum, xs),
    cp.one_minus_pos: lambda x: 1 - x,
    cp.ceil: lambda x: x.round(decimals=4).ceil(),  # CVXPY rounds first too
    cp.floor: lambda x: x.round(decimals=4).floor(),
    cp.sign: lambda x: 0 * x + torch.where(x > 0, 1, -1),
    trig.sin: torch.sin,
    trig.cos: torch.cos,
    trig.tan: torch.tan,
    hyperbolic.sinh: torch.sinh,
    hyperbolic.tanh: torch.tanh,
    hyperbolic.asinh: torch.asinh,
    hyperbolic.atanh: torch.atanh,
    normcdf.normcdf: torch.special.ndtr,
    logic.Not: lambda x: 1 - x,
    logic.And: lambda *xs: reduce(torch.minimum, xs),
    logic.Or: lambda *xs: reduce(torch.maximum, xs),
    logic.Xor: lambda *xs: reduce(torch.add, xs) % 2,
}

# These give the function that reduces the last axis.
_REDUCTIONS: dict[type, Callable[[Any], Function]] = {
    cp.max: lambda _: partial(torch.amax, dim=-1),
    cp.min: lambda _: partial(torch.amin, dim=-1),
    cp.Prod: lambda _: partial(torch.prod, dim=-1),
    cp.log_sum_exp: lambda _: partial(torch.logsumexp, dim=-1),
    cp.norm1: lambda _: lambda x: x.abs().sum(-1),
    cp.norm_inf: lambda _: lambda x: x.abs().amax(-1),
    cp.Pnorm: _pnorm,
    cp.GeoMean: _geometric_mean,
    cp.sum_largest: lambda atom: partial(_largest, k=float(atom.k)),
    cp.quad_over_lin: lambda _: lambda x, y: (x.conj() * x).real.sum(-1) / positive(y).view(-1, 1),
}

_SCANS: dict[type, Function] = {
    cp.cumsum: torch.cumsum,
    cp.cumprod: torch.cumprod,
    cp.cummax: lambda x, dim: torch.cummax(x, dim).values,
}

_MATRICES: dict[type, Function] = {
    cp.lambda_max: lambda m: _eigenvalues(m)[..., -1],
    cp.log_det: _log_determinant,
    cp.tr_inv: _trace_of_inverse,
    cp.von_neumann_entr: lambda m: torch.special.entr(_eigenvalues(m)).sum(-1),
    cp.condition_number: lambda m: _eigenvalues(m)[..., -1] / positive(_eigenvalues(m)[..., 0]),
    cp.sigma_max: lambda m: _spectrum(torch.linalg.svdvals, m)[..., 0],
    cp.normNuc: lambda m: _spectrum(torch.linalg.svdvals, m).sum(-1),
    cp.pf_eigenvalue: lambda m: _spectrum(torch.linalg.eigvals, m).abs().amax(-1),
    cp.eye_minus_inv: _resolvent,
    cp.QuadForm: _quadratic,
    cp.MatrixFrac: lambda x, m: _quadratic(x, _inverse(m)),
    cp.gmatmul: _geometric_product,
    cp.dotsort: _dotsort,
}


def constant_value(atom: Any, arguments: list[Terms]) -> np.ndarray:
    """An atom of constants. Its own `value` would read the variable in a constant such as x⁰."""
    arrays = [np.zeros(argument.shape, argument.weight.dtype) for argument in arguments]
    for array, argument in zip(arrays, arguments, strict=True):
        array.flat[argument.entry] = argument.weight
    if isinstance(atom, cp.quad_over_lin) and not arrays[1] > 0:
        raise ValueError(f"The denominator of {show(atom)} must be positive.")
    if isinstance(atom, cp.tr_inv):  # CVXPY gives infinity for an asymmetry of 1e-8
        return np.asarray(_trace_of_inverse(torch.from_numpy(arrays[0])))
    if isinstance(atom, cp.Pnorm) and atom.original_p != 2:  # CVXPY rounds p
        return np.asarray(_pnorm(atom)(torch.from_numpy(arrays[0].ravel())))
    if isinstance(atom, cp.GeoMean):  # and these weights
        return np.asarray(_geometric_mean(atom)(torch.from_numpy(arrays[0].ravel()[fibres(atom)])))
    if isinstance(atom, SuppFuncAtom):  # CVXPY rounds the argument to nine decimals
        unit = abs(arrays[0]).max() or 1.0
        twin = pickle.loads(pickle.dumps(atom._parent))  # its solve writes to the set's variable
        return np.asarray(unit * twin(arrays[0] / unit).value)
    return np.asarray(atom.copy([cp.Constant(array) for array in arrays[: len(atom.args)]]).value)


def entrywise(sources: Sources, function: Function, *arguments: Terms) -> Terms:
    """A function of each entry. Where it maps zero to zero, a sparse argument stays sparse."""
    first, *others = arguments
    if all(other.size == 1 and not other.has_sources for other in others):
        numbers = [
            torch.from_numpy(np.array([x])) for x in (0.0, *(o.weight.sum() for o in others))
        ]
        if function(*numbers) == 0:
            entries = first.occupied
            kept = [first.take(entries), *(other.reshape((1,)) for other in others)]
            new = sources.compute(function, kept, entries.shape)
            return new.move(first.shape, entries[new.entry])
    shape = np.broadcast_shapes(*(argument.shape for argument in arguments))
    padded = [a.reshape((1,) * (len(shape) - len(a.shape)) + a.shape) for a in arguments]
    return sources.compute(function, padded, shape)


def compute(sources: Sources, atom: Any, arguments: list[Terms]) -> Terms:
    """New sources that hold an atom's value."""
    if function := look_up(_ENTRYWISE, atom):
        return entrywise(sources, function, *arguments)
    if make := look_up(_REDUCTIONS, atom):
        function, arguments = make(atom), [arguments[0].take(fibres(atom)), *arguments[1:]]
    elif scan := look_up(_SCANS, atom):
        if atom.axis is None or not atom.args[0].shape:
            function, arguments = partial(scan, dim=1), [arguments[0].reshape((atom.size,))]
        else:
            function = partial(scan, dim=1 + reduced_axes(atom)[0])
    elif isinstance(atom, cp.lambda_sum_largest):
        function = partial(_largest_eigenvalues, k=float(atom.k))
    elif (function := look_up(_MATRICES, atom)) is None:
        raise ValueError(
            f"{show(atom)} is a function of parameters that a layer cannot compute. Compute it in "
            "torch, and pass the result as a parameter of its own."
        )
    return sources.compute(function, arguments, atom.shape)
