"""`QPFunction`, a stand-in for the function of that name in `qpth.qp`."""

import functools
from collections.abc import Callable
from enum import Enum
from math import prod
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from optlayers.layer import ConvexLayer

__all__ = ["QPFunction", "QPSolvers"]

_AXES = {"Q": 2, "p": 1, "G": 2, "h": 1, "A": 2, "b": 1}
_REMEMBERED = 32  # combinations of shapes whose layers are kept
_SMALL = 64  # entries; looking for zeros in such a matrix costs more than it saves
_DENSE = 0.3  # a matrix with more than this fraction of nonzeros counts as full
_REBUILDS = 4  # after so many new patterns, the zeros are taken to be accidents


class QPSolvers(Enum):
    """qpth's choices for `solver`. Both get our solver."""

    PDIPM_BATCHED = 1
    CVXPY = 2


def QPFunction(
    eps: float = 1e-12,
    verbose: int = 0,
    notImprovedLim: int = 3,
    maxIter: int = 20,
    solver: Any = QPSolvers.PDIPM_BATCHED,
    check_Q_spd: bool = True,
) -> Callable[..., Tensor]:
    """A function of (Q, p, G, h, A, b) that minimizes z'Qz/2 + p'z subject to Gz <= h and Az = b.

    Each input has one batch axis or none, and an empty tensor leaves its constraint out. The result
    has shape (batch, n). As in qpth, an input with no batch axis gets the *mean* of the samples'
    gradients. An infeasible sample is relaxed, with a `SolveWarning`.

    Args:
        eps: Has no effect: every sample is solved to full accuracy, and checked.
        verbose: Has no effect.
        notImprovedLim: Has no effect.
        maxIter: Has no effect.
        solver: Has no effect.
        check_Q_spd: Whether to raise a `RuntimeError` unless Q is positive definite. Without the
            check, Q must still be semidefinite.
    """
    return functools.partial(_solve, check_Q_spd)


def _solve(
    check_Q_spd: bool, Q: Tensor, p: Tensor, G: Tensor, h: Tensor, A: Tensor, b: Tensor
) -> Tensor:
    given = {"Q": Q, "p": p}
    for names, pair in (("Gh", (G, h)), ("Ab", (A, b))):
        if any(value.numel() for value in pair):
            given.update(zip(names, pair, strict=True))
    batch = _batch_size(given)
    inputs = {name: _prepare(value, _AXES[name], batch) for name, value in given.items()}
    if check_Q_spd and torch.linalg.cholesky_ex(inputs["Q"].detach()).info.any():
        raise RuntimeError("Q is not SPD.")
    shapes = tuple((name, tuple(value.shape[-_AXES[name] :])) for name, value in inputs.items())
    constant = tuple(name for name, value in inputs.items() if not value.requires_grad)
    z = _family(shapes, constant).solve(inputs).to(Q.dtype)
    return z if z.shape[:-1] == (batch,) else z.expand(batch, -1).contiguous()


def _batch_size(given: dict[str, Tensor]) -> int:
    """Check the inputs' shapes against one another."""
    for name, value in given.items():
        if value.ndim - _AXES[name] not in (0, 1):
            raise RuntimeError(
                f"Unexpected number of dimensions: {name} has shape {tuple(value.shape)}, but "
                f"takes {_AXES[name]}, with at most one batch axis before them."
            )
    n, sizes = given["p"].shape[-1], {len(v) for k, v in given.items() if v.ndim > _AXES[k]} - {1}
    pairs = [pair for pair in ("Qp", "Gh", "Ab") if pair[0] in given]
    if len(sizes) > 1 or any(
        given[M].shape[-2:] != (given[v].shape[-1], n) for M, v in map(tuple, pairs)
    ):
        shapes = ", ".join(f"{name} {tuple(value.shape)}" for name, value in given.items())
        raise RuntimeError(f"The shapes of the inputs do not agree: {shapes}.")
    return max(sizes, default=1)


def _prepare(value: Tensor, axes: int, batch: int) -> Tensor:
    """An input with qpth's rule for its gradient. An `expand`ed constant is shared again."""
    if value.ndim > axes:
        is_shared = batch > 1 and value.stride(0) == 0 and not value.requires_grad
        return value[0] if is_shared else value
    if batch > 1 and value.requires_grad and torch.is_grad_enabled():
        value = value.view_as(value)
        value.register_hook(lambda gradient: None if gradient is None else gradient / batch)
    return value


class _Family:
    """The QPs of some shapes. Its layer leaves out the zeros that constant matrices have had."""

    def __init__(self, shapes: tuple, constant: tuple[str, ...]) -> None:
        self._shapes: dict[str, tuple[int, ...]] = dict(shapes)
        self._sparse = [k for k in constant if _AXES[k] == 2 and prod(self._shapes[k]) > _SMALL]
        self._builds = 0
        self._built: tuple[dict[str, Tensor], ConvexLayer] | None = None  # only replaced whole

    def solve(self, inputs: dict[str, Tensor]) -> Tensor:
        built = self._built
        if built is None or not all(_fits(inputs[name], at) for name, at in built[0].items()):
            self._builds += 1
            places = self._places(inputs, built[0] if built else None)
            built = self._built = places, self._layer(places)
        places, layer = built
        values = [_entries(v, places[name]) if name in places else v for name, v in inputs.items()]
        return layer(*values)[0]

    def _places(
        self, inputs: dict[str, Tensor], old: dict[str, Tensor] | None
    ) -> dict[str, Tensor]:
        """For each matrix that is still sparse, the flat places that have ever been nonzero."""
        places = {}
        for name in (old or self._sparse) if self._builds <= _REBUILDS else ():
            used = (inputs[name] != 0).reshape(-1, prod(self._shapes[name])).any(0).cpu()
            used[old[name] if old else 0] = True  # a parameter must have an entry
            if used.sum() <= _DENSE * len(used):
                places[name] = used.nonzero()[:, 0]
        return places

    def _layer(self, places: dict[str, Tensor]) -> ConvexLayer:
        parameters = []
        data: dict[str, Any] = {}
        for name, shape in self._shapes.items():
            parameters.append(cp.Parameter(len(places[name]) if name in places else shape, name))
            data[name] = parameters[-1]
            if name in places:
                at = places[name].numpy(), np.arange(len(places[name]))
                spread = sp.csc_array((np.ones(len(at[0])), at), shape=(prod(shape), len(at[0])))
                data[name] = cp.reshape(spread @ parameters[-1], shape, order="C")
        z = cp.Variable(self._shapes["p"])
        constraints = [data["G"] @ z <= data["h"]] if "G" in data else []
        constraints += [data["A"] @ z == data["b"]] if "A" in data else []
        objective = cp.Minimize(cp.quad_form(z, cp.psd_wrap(data["Q"])) / 2 + data["p"] @ z)
        return ConvexLayer(cp.Problem(objective, constraints), parameters, [z], on_failure="relax")


def _entries(matrix: Tensor, places: Tensor) -> Tensor:
    return matrix.flatten(-2)[..., places]


def _fits(matrix: Tensor, places: Tensor) -> bool:
    return bool(matrix.count_nonzero() == _entries(matrix, places).count_nonzero())


# qpth's users make a new QPFunction for every call, so the layers are kept here.
_family = functools.lru_cache(_REMEMBERED)(_Family)
