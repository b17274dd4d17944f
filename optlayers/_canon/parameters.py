"""What a parameter declares, and the checks that a value keeps to it."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from optlayers._canon.maps import Stored
from optlayers._support.torch_internals import as_list

# A breach below this fraction of a sample's size is rounding, or the nudge of a finite difference.
SLACK = 1e-5
# Up to this side, a symmetric parameter costs less in plain loops than in torch's operations.
SMALL_SIDE = 32

_SIGNS = {"symmetric": 0, "PSD": 1, "NSD": -1}
_RANGES = {
    "nonneg": (0.0, math.inf),
    "nonpos": (-math.inf, 0.0),
    "pos": (math.ulp(0.0), math.inf),
    "neg": (-math.inf, -math.ulp(0.0)),
}


class BrokenAttribute(ValueError):
    """An input is not what its parameter declares."""

    parameter = ""


def support(leaf: Any) -> np.ndarray | None:
    """The sorted flat positions where a sparse or diagonal leaf may be nonzero."""
    if leaf.sparse_idx is not None:
        return np.sort(np.ravel_multi_index(leaf.sparse_idx, leaf.shape))
    if leaf.attributes["diag"]:
        side = leaf.shape[-1]
        corners = np.arange(math.prod(leaf.shape[:-2])) * side**2
        return (corners[:, None] + np.arange(side) * (side + 1)).ravel()
    return None


def is_self_adjoint(leaf: Any) -> bool:
    return any(leaf.attributes[name] for name in ("hermitian", "PSD", "NSD"))


def stored_bound(bound: Any) -> np.ndarray:
    """A numeric bound as one number, or as one for each entry that its leaf stores."""
    if sp.issparse(bound):
        bound = sp.coo_array(bound, copy=True)
        bound.sum_duplicates()
        return bound.data.astype(float)
    return np.asarray(bound, float).ravel()


def _whole_entries(leaf: Any, attribute: str) -> Stored | None:
    """Which entries the attribute `integer` or `boolean` covers."""
    if not leaf.attributes[attribute]:
        return None
    covered = np.zeros(leaf.shape or (1,), bool)
    covered[getattr(leaf, f"{attribute}_idx")] = True
    kept = support(leaf)
    return Stored(covered.ravel() if kept is None else covered.ravel()[kept])


class Screen(NamedTuple):
    """A value surely keeps to its attributes if it meets these, which compiled code can test.

    Attributes:
        low, high: The limits of every entry.
        signs: For each of these, the value is symmetric, and times the sign it is PSD.
    """

    low: float = -math.inf
    high: float = math.inf
    signs: Sequence[int] = ()


class Parameter:
    """An input of a layer.

    Attributes:
        attributes: The names of the attributes that restrict its value. If there are none, there
            is nothing to check.
        is_sparse: Whether it has a sparsity pattern or is diagonal. Its value may then also be
            given as the (batch, entries) that `gather` returns.
        is_mirrored: Whether it equals its transpose, or its conjugate transpose.
        entries: How many entries it stores.
    """

    def __init__(self, leaf: Any) -> None:
        self.name: str = leaf.name()
        self.shape: tuple[int, ...] = tuple(int(n) for n in leaf.shape)
        self.is_complex = bool(leaf.is_complex())
        self.attributes = tuple(k for k, v in leaf.attributes.items() if v and k != "complex")
        kept = support(leaf)
        self.is_sparse = kept is not None
        self.entries = math.prod(self.shape) if kept is None else len(kept)
        self._support = None if kept is None else Stored(kept)
        self._is_self_adjoint = is_self_adjoint(leaf)
        self.is_mirrored = self._is_self_adjoint or "symmetric" in self.attributes
        self._bounds = [Stored(stored_bound(bound)) for bound in leaf.bounds or ()]
        self._whole = {name: _whole_entries(leaf, name) for name in ("integer", "boolean")}

    def screen(self) -> Screen | None:
        """Demands that are stricter than those of `check`, or None if there are no such ones."""
        ranges, signs = [(-math.inf, math.inf)], []
        for name in self.attributes:
            if name in _RANGES:
                ranges.append(_RANGES[name])
            elif name == "bounds":
                lower, upper = (bound.on(torch.device("cpu")) for bound in self._bounds)
                ranges.append((lower.max().item(), upper.min().item()))
            elif name in _SIGNS and self.shape[-1] <= SMALL_SIDE:
                signs.append(_SIGNS[name])
            else:
                return None
        lows, highs = zip(*ranges, strict=True)
        return Screen(max(lows), min(highs), signs)

    def stored(self, value: Tensor) -> Tensor:
        """A batch of values, less the entries that the pattern says are zero."""
        if self._support is None or value.shape[1:] != self.shape:
            return value
        return value.flatten(1).index_select(1, self._support.on(value.device))

    def gather(self, value: Tensor) -> Tensor:
        """A sparse tensor of shape (*batch, *shape) as a dense one of shape (*batch, entries)."""
        if self._support is None:
            raise ValueError(
                f"Parameter '{self.name}' was given a sparse tensor but has no sparsity pattern. "
                "Declare one with cp.Parameter(shape, sparsity=...), or pass value.to_dense()."
            )
        value = value.to_sparse_coo().coalesce()
        if value.dense_dim():
            value = value.to_dense().to_sparse()
        batch_shape = value.shape[: value.ndim - len(self.shape)]
        strides = [math.prod(value.shape[axis + 1 :]) for axis in range(value.ndim)]
        flat = (value.indices() * value.indices().new_tensor(strides)[:, None]).sum(0)
        sample, position = flat // math.prod(self.shape), flat % math.prod(self.shape)
        kept = self._support.on(value.device)
        entry = torch.searchsorted(kept, position).clamp(max=self.entries - 1)
        inside, numbers = kept[entry] == position, value.values()
        stray = ~inside & (numbers != 0)
        if stray.any():
            broken = torch.bincount(sample[stray], minlength=math.prod(batch_shape)) > 0
            raise self._error("zero outside its pattern", broken, batch_shape)
        result = numbers.new_zeros(math.prod(batch_shape) * self.entries)
        result = result.index_add(0, (sample * self.entries + entry)[inside], numbers[inside])
        return result.reshape(*batch_shape, self.entries)

    def check(self, value: Tensor, batch_shape: tuple[int, ...]) -> None:
        """Raise if a sample breaks an attribute. One that is not finite is left to be INVALID."""
        if value.numel() == 0 or value.is_meta:
            return
        value = value.detach()
        for demand, broken in self._breaches(value):
            if broken.any():
                broken = broken.reshape(len(value), -1).any(1)
                broken &= value.reshape(len(value), -1).isfinite().all(1)
                if broken.any():
                    raise self._error(demand, broken, batch_shape)

    def undo_rounding(self, value: Tensor, unit: float) -> Tensor:
        """Move each sample to the nearest valid value, if rounding by `unit` explains its breach.

        Merely allowing the breach could leave the problem nonconvex. Derivatives pass unchanged.
        """
        if value.numel() == 0:
            return value
        given = value.detach().reshape(-1, *self.shape).nan_to_num(0, 0, 0)
        move = self._nearest(given) - given
        error, size = (part.reshape(len(given), -1).abs() for part in (move, given))
        if self.is_mirrored:
            allowed = torch.linalg.vector_norm(size, dim=1, keepdim=True)
        else:
            allowed = size + size.amax(1, keepdim=True).clamp(max=1)
        explained = (error <= 2 * unit * allowed).all(1).reshape(-1, *[1] * len(self.shape))
        return value + (move * explained).reshape(value.shape)

    def _nearest(self, value: Tensor) -> Tensor:
        """The projection onto each closed convex attribute in turn."""
        if self._bounds and not self.is_sparse:
            limits = (bound.on(value.device) for bound in self._bounds)
            value = value.reshape(len(value), -1).clamp(*limits).reshape(value.shape)
        if "nonneg" in self.attributes:
            value = value.clamp(min=0)
        if "nonpos" in self.attributes:
            value = value.clamp(max=0)
        if self.is_mirrored:
            value = (value + (value.mH if self._is_self_adjoint else value.mT)) / 2
        if sign := ("PSD" in self.attributes) - ("NSD" in self.attributes):
            eigenvalues, vectors = torch.linalg.eigh(sign * value)
            value = value - sign * (vectors * eigenvalues.clamp(max=0)[..., None, :]) @ vectors.mH
        return value

    def _error(self, demand: str, broken: Tensor, batch_shape: tuple[int, ...]) -> ValueError:
        where = "its value is not"
        if batch_shape and len(broken) == math.prod(batch_shape):
            samples = as_list(broken.reshape(batch_shape).nonzero())
            first = samples[0][0] if len(batch_shape) == 1 else tuple(samples[0])
            others = f" (nor are {len(samples) - 1} more)" if len(samples) > 1 else ""
            where = f"sample {first} is not{others}"
        error = BrokenAttribute(f"Parameter '{self.name}' is declared {demand}, but {where}.")
        error.parameter = self.name
        return error

    def _breaches(self, value: Tensor) -> Iterator[tuple[str, Tensor]]:
        """Each demand, and a mask of what breaks it, with the samples along its first axis."""
        flat = value.reshape(len(value), -1)
        slack = SLACK * flat.abs().amax(1, keepdim=True)
        if self._support is not None and value.shape[1:] == self.shape:
            outside = flat.index_fill(1, self._support.on(value.device), 0)
            demand = "diagonal" if "diag" in self.attributes else "zero outside its pattern"
            yield demand, outside.abs() > slack
        if "imag" in self.attributes:
            yield "imaginary", flat.real.abs() > slack
        # One large entry must not excuse the wrong sign of another.
        yield from self._entry_breaches(
            self.stored(value).reshape(len(value), -1), slack.clamp(max=SLACK)
        )
        if self.is_mirrored:
            yield from self._matrix_breaches(value, slack)

    def _entry_breaches(self, flat: Tensor, slack: Tensor) -> Iterator[tuple[str, Tensor]]:
        if "nonneg" in self.attributes:
            yield "nonnegative", flat < -slack
        if "nonpos" in self.attributes:
            yield "nonpositive", flat > slack
        if "pos" in self.attributes:
            yield "positive", flat <= 0
        if "neg" in self.attributes:
            yield "negative", flat >= 0
        if self._bounds:
            lower, upper = (bound.on(flat.device) for bound in self._bounds)
            excess = torch.maximum(lower - flat, flat - upper)
            yield "within bounds", excess > slack + SLACK * flat.abs()
        for name, covered in self._whole.items():
            if covered is not None:
                nearest = flat.round().clamp(0, 1) if name == "boolean" else flat.round()
                yield name, ((flat - nearest).abs() > SLACK) & covered.on(flat.device)

    def _matrix_breaches(self, value: Tensor, slack: Tensor) -> Iterator[tuple[str, Tensor]]:
        mirror = value.mH if self._is_self_adjoint else value.mT
        demand = "Hermitian" if self._is_self_adjoint and self.is_complex else "symmetric"
        yield demand, (value - mirror).abs().flatten(1) > slack
        for name, sign, demand in (("PSD", 1, "positive"), ("NSD", -1, "negative")):
            if name in self.attributes:
                matrix = sign * (value + mirror) / 2
                shift = SLACK * torch.linalg.matrix_norm(matrix) + torch.finfo(slack.dtype).tiny
                matrix.diagonal(dim1=-2, dim2=-1).add_(shift[..., None])
                yield f"{demand} semidefinite ({name})", torch.linalg.cholesky_ex(matrix).info != 0
