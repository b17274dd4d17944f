"""The interface between a layer and a solver."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from optlayers._conic.standard_form import ConeData, Pattern, Point, Result

Arrays = Sequence[np.ndarray]  # contiguous and in float64, each in the place of a tensor

# Work on arrays that were given beforehand. The first gives the info, unless all samples are
# optimal. The second says whether (u, w) has passed its test.
BoundSolve = Callable[[], np.ndarray | None]
BoundKKT = Callable[[], bool]


class Sensitivity(NamedTuple):
    """The solution (u, w) of the KKT system, and each sample's relative residual."""

    u: Tensor
    w: Tensor
    error: Tensor


class Attempt(NamedTuple):
    """How one try at a batch differs from the usual. An engine may ignore any of it.

    Attributes:
        balance: Whether to undo the units of the data. If not, they are only adjusted a little.
        is_scaled: Whether the data is in units in which the solution is about one.
        strict: Whether an answer must pass the componentwise test. A sample that fails it, or that
            the quick methods cannot solve, then comes back `DOUBTFUL`.
        patient: Whether to go on to long runs of PDHG if the quick methods fail.
        rounding: The relative error of the inputs. Constraints that agree up to it are solved.
    """

    balance: bool = True
    is_scaled: bool = False
    strict: bool = True
    rounding: float = 0.0
    patient: bool = False


class Engine(ABC):
    """Solves batches of one pattern. It keeps nothing of a call, so threads may share it."""

    # Whether the engine applies the componentwise tests itself. If not, the backend does.
    is_strict = False

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self.attempt = pattern, Attempt()

    def trying(self, attempt: Attempt) -> Self:
        """This engine, set up for another kind of attempt."""
        twin = copy.copy(self)
        twin.attempt = attempt
        return twin

    @abstractmethod
    def solve(self, data: ConeData, start: Point | None = None) -> Result:
        """Solve a batch of at least one sample.

        A sample with data that is not finite is `INVALID`, with x and y zero. `UNBOUNDED` says
        only that x is a verified ray of descent: whether the sample is feasible is left open.
        """

    @abstractmethod
    def solve_kkt(self, data: ConeData, point: Point, gx: Tensor, gy: Tensor) -> Sensitivity:
        """Solve Pu + A'w = gx and DAu - (I - D)w = D gy, with D the Jacobian of Π at y + Ax - b.

        The map from (gx, gy) to (u, w) is symmetric, so it serves both modes of differentiation.
        It runs under `no_grad`, on tensors that may still require a gradient.
        """

    def solve_arrays(
        self, data: Arrays, start: Point | None, batch: int, rounding: float
    ) -> Arrays:
        """`solve` from and to NumPy, with an `Attempt`'s `rounding`."""
        engine = self.trying(self.attempt._replace(rounding=rounding))
        return [
            part.numpy() for part in engine.solve(ConeData(*map(torch.from_numpy, data)), start)
        ]

    def solve_kkt_arrays(self, data: Arrays, vectors: Arrays) -> Arrays:
        """`solve_kkt` from and to NumPy, for x, y, gx and gy."""
        P, q, A, b, x, y, gx, gy = map(torch.from_numpy, (*data, *vectors))
        return [part.numpy() for part in self.solve_kkt(ConeData(P, q, A, b), Point(x, y), gx, gy)]

    def bind_solve(
        self, data: Arrays, point: Arrays, rounding: float, warm: bool
    ) -> BoundSolve | None:
        """`solve_arrays` in place, for arrays that serve many calls. None if that gains nothing.

        Before each call, x and y hold the start if it is `warm`, and otherwise zeros.
        """
        return None

    def bind_kkt(self, data: Arrays, vectors: Arrays) -> BoundKKT | None:
        """Likewise `solve_kkt_arrays`, for x, y, gx, gy, u and w."""
        return None

    def verify_kkt(self, data: ConeData, point: Point, g: Point, found: Point) -> Tensor:
        """The relative residual of another engine's solution of `solve_kkt`, if this can tell."""
        return g.x.new_full((len(g.x),), torch.inf)

    def within(self, batch_shape: Sequence[int], samples: Tensor | slice = slice(None)) -> Self:
        """An engine for a subset of the batch. Its warnings give each sample's index in the whole.

        An engine that gives no warnings is the same for all samples.
        """
        return self

    def without_residuals(self) -> Self:
        """An engine that may leave the residuals of a fixed number of steps unmeasured."""
        return self

    def bytes_needed(self, samples: int) -> int:
        """The working memory of `solve` or `solve_kkt` for so many samples, beyond their data.

        Batches are cut into pieces by this. The default suits an iterative method: a few scaled
        copies of the matrices, and some dozens of vectors.
        """
        pattern = self.pattern
        entries = len(pattern.P_rows) + len(pattern.A_rows)
        return 8 * samples * (6 * entries + 48 * (pattern.n + pattern.m))
