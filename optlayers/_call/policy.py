"""A layer's options, other than the settings of its backend."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Protocol

from torch import Tensor

from optlayers._autograd.smoothing import Smoothing
from optlayers._conic.standard_form import ConeData, Point
from optlayers._engines.backend import Backend
from optlayers.settings import PDHG


class Surrogate(Protocol):
    """A derivative that takes the place of the exact one."""

    def attach(
        self, data: ConeData, point: Point, failed: Tensor | None, batch_shape: Sequence[int]
    ) -> Point:
        """The same point, as a function of the data. Failed samples hold another's rows."""


@dataclass(frozen=True)
class Policy:
    """What a layer does about failed samples, broken attributes, gradients and dtypes.

    Only the first two fields are stored with a layer.

    Attributes:
        on_failure: As for `ConvexLayer`.
        smoothing: Likewise.
        checks_attributes: Whether an input must keep to its parameter's attributes.
        surrogate: A derivative of the caller's own.
        returns_double: Whether the outputs are float64 whatever the inputs are.
    """

    on_failure: str = "raise"
    smoothing: float | None = None
    checks_attributes: bool = True
    surrogate: Surrogate | None = None
    returns_double: bool = False

    def __post_init__(self) -> None:
        if self.on_failure not in ("raise", "mask", "relax"):
            raise ValueError(
                f"on_failure must be 'raise', 'mask' or 'relax', not {self.on_failure!r}."
            )
        if (mu := self.smoothing) is None:
            return
        if isinstance(mu, bool) or not isinstance(mu, Real):
            raise TypeError(f"smoothing must be a number or None, not {mu!r}.")
        if not 0 <= mu < math.inf:
            raise ValueError(f"smoothing must be nonnegative and finite, not {mu!r}.")
        object.__setattr__(self, "smoothing", float(mu) or None)

    def derivative(self, backend: Backend) -> Surrogate | None:
        """The derivative that a backend's solutions get, or None for the exact one."""
        if self.smoothing is None:
            return self.surrogate
        if getattr(backend.settings, "gradient", None) == "unrolled":
            raise ValueError(
                "smoothing takes the place of an implicit gradient, not an unrolled one."
            )
        if backend.pattern.m == backend.pattern.cones.zero:  # the central path is the solution
            return None
        return Smoothing(backend.pattern, self.smoothing, auxiliary_settings(backend))


def auxiliary_settings(backend: Backend) -> PDHG:
    """For the programs that a layer solves beside its own: "auto", on the same kind of engine."""
    in_torch = getattr(backend.settings, "engine", "auto") in ("torch", "compiled")
    limit = backend.settings.time_limit
    return PDHG(fallback=True, engine="torch" if in_torch else "auto", time_limit=limit)
