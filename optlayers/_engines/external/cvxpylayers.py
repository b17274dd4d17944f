"""The CVXPYLayers library as an engine. Nothing that it returns is passed on unchecked.

Where an answer fails our check, our own method takes over from it: that is also how a sample
without a solution gets its certificate.
"""

import math
import threading
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from diffcp import SolverError
from torch import Tensor

from optlayers._conic.constants import (
    INVALID,
    KKT_TOLERANCE,
    METHOD,
    METHOD_CODES,
    STATUS,
    UNCONVERGED,
)
from optlayers._conic.scaled import clean
from optlayers._conic.standard_form import ConeData, Pattern, Point, Result
from optlayers._engines.base import Engine, Sensitivity
from optlayers._engines.external.adjoint import AdjointSystem
from optlayers._engines.external.common import T, Units, interruptibly, is_panic, verify_external
from optlayers._engines.external.cvxpy_model import CvxpyModel, Statement
from optlayers._engines.external.tapes import Tape, Tapes, keys_of
from optlayers._support import memory
from optlayers._support.batches import divide, finite, norm_inf
from optlayers.settings import FINEST_TOLERANCE, PDHG, CVXPYLayers

# The largest system for diffcp's dense solve, which by then takes a tenth of a second a sample.
# Its iterative one is loose.
DENSE_LIMIT = 600
# Its gradients have residuals of up to 1e-4, which more backward passes, on the residual, remove.
REFINEMENTS, REFINED, HOPELESS = 2, 1e-7, 1e-2
CLARABEL_ITERATIONS = 200  # its default; an interior-point method that needs more has stalled
SAMPLES_PER_THREAD = 16  # in one call of the library, whose fixed cost is that of a small solve


class CVXPYLayersEngine(Engine):
    """Solves and differentiates with CVXPYLayers, on the CPU."""

    def __init__(
        self, pattern: Pattern, settings: CVXPYLayers, make_fallback: Callable[[PDHG], Engine]
    ) -> None:
        if pattern.cones.power:
            raise NotImplementedError(
                "The cvxpylayers backend cannot solve a problem with power cones: the library "
                'gives wrong values for them. Use backend="auto", "pdhg" or "unrolled".'
            )
        super().__init__(pattern)
        self.settings, self._make_fallback = settings, make_fallback
        self._model = model = CvxpyModel(pattern)
        what, advice = "Compiling this problem for CVXPYLayers", 'Use backend="auto" or "pdhg".'
        memory.require(model.bytes_needed, torch.device("cpu"), what, advice)
        self._layer = _compile(model.for_all()) if model.reusable else None
        self._last: tuple[np.ndarray, np.ndarray, CvxpyLayer] | None = None
        self._tapes, self._is_dense = Tapes(), model.size <= DENSE_LIMIT
        entries = len(pattern.P_rows) + len(pattern.A_rows) + model.size
        self._tape_bytes = 200 * entries + 8 * model.size**2 * self._is_dense
        self._lock = threading.Lock()  # the library keeps the sizes of a call on its layer

    @cached_property
    def _own(self) -> Engine:
        return self._own_within(None)

    def _own_within(self, seconds: float | None) -> Engine:
        tolerance = min(max(self.settings.tolerance, FINEST_TOLERANCE["float64"]), PDHG().tolerance)
        own = PDHG(
            tolerance=tolerance, max_iterations=self.settings.max_iterations, time_limit=seconds
        )
        return self._make_fallback(own)

    def solve(self, data: ConeData, start: Point | None = None) -> Result:
        pattern, device = self.pattern, data.q.device
        deadline = time.monotonic() + (self.settings.time_limit or math.inf)
        data = ConeData(*(part.cpu() for part in data))
        valid = finite(*data).expand(data.batch, 1)
        data = clean(data, valid)
        found = self._solve(data, valid[:, 0].nonzero()[:, 0], deadline)
        result = verify_external(pattern, data, found, self.settings.tolerance)
        result = result.by("cvxpylayers")
        result.info[~valid[:, 0], STATUS] = INVALID
        rest = result.info[:, STATUS] == UNCONVERGED
        if rest.any() and (left := deadline - time.monotonic()) > 0:
            own = self._own if left == math.inf else self._own_within(left)
            again = own.solve(data.select(rest), Point(result.x[rest], result.y[rest]))
            method = again.info[:, METHOD]
            polished = (method == METHOD_CODES["newton"]) & found.x[rest].any(1)
            method[polished] = METHOD_CODES["cvxpylayers+newton"]
            result = result.update(rest, again)
        return Result(*(part.to(device) for part in result))

    def solve_kkt(self, data: ConeData, point: Point, gx: Tensor, gy: Tensor) -> Sensitivity:
        device = gx.device
        data, point = ConeData(*(part.cpu() for part in data)), Point(*(z.cpu() for z in point))
        u, w, error = self._differentiate(data, point, gx.cpu(), gy.cpu())
        usable = (error <= KKT_TOLERANCE)[:, None]  # the backend solves for the rest
        return Sensitivity(*(z.to(device) for z in (u.where(usable, 0), w.where(usable, 0), error)))

    def _units(self, data: ConeData) -> Units:
        """Matrices that are constants of the library's layer must not change with q and b."""
        return Units.of(self.pattern, data, coarse=not self._model.reusable)

    def _solve(self, data: ConeData, samples: Tensor, deadline: float) -> Point:
        """The library's point for some samples, and zeros where it has none."""
        units, record = self._units(data), torch.is_grad_enabled()
        keys, data = keys_of(data, data.batch), units.express(self.pattern, data)
        found = Point(torch.zeros_like(data.q), torch.zeros_like(data.b))
        self._tapes.drop_used()
        for at, tape in self._run(data, keys, samples, deadline, record):
            for whole, part in zip(found, tape.outputs, strict=False):
                whole[at] = part.detach()
            if record:
                self._tapes.keep(tape)
        return units.restore(found)

    def _differentiate(self, data: ConeData, point: Point, gx: Tensor, gy: Tensor) -> Sensitivity:
        """The library's u = -∂q and w = ∂b, with their residual in the KKT equations."""
        pattern, keys = self.pattern, keys_of(data, len(gx))
        if data.batch < len(gx):
            data = data._replace(q=data.q.expand(len(gx), -1))
        data = clean(data, finite(*data))
        units = self._units(data)
        data, at = units.express(pattern, data), Point(point.x / units.x, point.y / units.y)
        system = AdjointSystem(pattern, data, at)
        g = units.restore(Point(gx, gy))
        u, w = self._pull_back(data, keys, g)
        for _ in range(REFINEMENTS):
            error = system.error(u, w, g)
            if not (loose := (error > REFINED) & (error < HOPELESS)).any():
                break
            # Moving w by its residual leaves one of the form D gy, which the library can take.
            gy = system.residuals(u, w, g).y * loose
            w = w + gy
            du, dw = self._pull_back(data, keys, Point(system.residuals(u, w, g).x * loose, gy))
            u, w = u - du, w - dw
        found = units.restore(Point(u / units.cost, w / units.cost))
        return Sensitivity(*found, system.error(u, w, g)[:, 0])

    def _pull_back(self, data: ConeData, keys: list[bytes], g: Point) -> Point:
        """One backward pass of the library. Zeros stand where it has nothing."""
        # diffcp takes a cotangent below 1e-8 for zero, so it is given one of size one.
        size = torch.maximum(norm_inf(g.x), norm_inf(g.y))
        cotangent = Point(divide(g.x, size), divide(g.y, size))
        gradients = Point(torch.zeros_like(g.x), torch.zeros_like(g.y))
        samples = ((size > 0) & size.isfinite()).nonzero()[:, 0]
        for tape, rows, served in self._tapes_for(data, keys, samples):
            found = self._guarded(partial(tape.pull_back, rows, cotangent.select(served)))
            for whole, part in zip(gradients, found or (), strict=False):
                whole[served] = part
        return Point(-size * gradients.x, size * gradients.y)

    def _tapes_for(
        self, data: ConeData, keys: list[bytes], samples: Tensor
    ) -> Iterator[tuple[Tape, list[int], Tensor]]:
        """Tapes, some of their rows, and the samples that those serve. What has none is solved."""
        places, missing = self._tapes.places(), []
        # Equal samples share a row, and so need a backward pass each.
        passes: dict[tuple[Tape, int], dict[int, int]] = defaultdict(dict)
        seen: Counter[bytes] = Counter()
        for sample in samples.tolist():
            if (key := keys[sample]) in places:
                (tape, row), seen[key] = places[key], seen[key] + 1
                passes[tape, seen[key]][row] = sample
            else:
                missing.append(sample)
        for (tape, _), served in passes.items():
            yield tape, list(served), torch.tensor(list(served.values()))
        for at, tape in self._run(data, keys, samples.new_tensor(missing), math.inf, record=True):
            self._tapes.keep(tape)
            yield tape, list(range(len(at))), at

    def _run(
        self, data: ConeData, keys: list[bytes], samples: Tensor, deadline: float, record: bool
    ) -> Iterator[tuple[Tensor, Tape]]:
        """Solve some samples, a few to a call. Gives the places and the tape of each that works."""
        together = torch.get_num_threads() * (1 if deadline < math.inf else SAMPLES_PER_THREAD)
        if not (self._model.reusable or (_are_alike(data.P) and _are_alike(data.A))):
            together = 1
        pieces = list(samples.split(together)) if len(samples) else []
        while pieces and (left := deadline - time.monotonic()) > 0:
            at = pieces.pop()
            given, options = [part[at].numpy() for part in data], self._options(left, record)
            if found := self._guarded(partial(self._call, given, options, record)):
                size = len(at) * self._tape_bytes
                yield at, Tape([keys[i] for i in at.tolist()], *found, size)
            elif len(at) > 1:  # one sample without a solution fails them all
                pieces += at.split(1)

    def _guarded(self, work: Callable[[], T]) -> T | None:
        """What some work of the library gives, or None if it gives up."""

        def attempt(_: object) -> T | None:
            try:
                with self._lock, warnings.catch_warnings():
                    warnings.filterwarnings("ignore", module="diffcp|cvxpylayers")
                    return work()
            except BaseException as error:
                if isinstance(error, SolverError) and "interrupted" in str(error):
                    raise KeyboardInterrupt from None  # SCS takes the signal for itself
                if isinstance(error, SolverError | np.linalg.LinAlgError) or is_panic(error):
                    return None
                raise

        return interruptibly(attempt)

    def _call(
        self, given: Sequence[np.ndarray], options: dict[str, Any], record: bool
    ) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        """One call of the library: (x, y), and the (q, b) that they are functions of."""
        P, q, A, b = given
        layer = self._layer or self._layer_for(P[:1], A[:1])
        values = [torch.tensor(part) for part in self._model.values(P, q, A, b)]
        leaves = [value.requires_grad_(record) for value in values[: 2 if self.pattern.m else 1]]
        x, *y = layer(*values, solver_args=options)
        return [x, torch.cat(y, 1)] if y else [x], leaves

    def _layer_for(self, P: np.ndarray, A: np.ndarray) -> CvxpyLayer:
        """A layer with these matrices as constants. The last one serves while they stay."""
        if self._last is None or not all(map(np.array_equal, self._last[:2], (P, A))):
            self._last = P.copy(), A.copy(), _compile(self._model.for_one(P, A))
        return self._last[2]

    def _options(self, seconds: float, backward: bool) -> dict[str, Any]:
        limit = self.settings.max_iterations
        options: dict[str, Any]
        if self.pattern.cones.semidefinite:  # through Clarabel, their gradients are wrong
            options = {"solve_method": "SCS", "eps": 1e-9, "max_iters": min(limit, 2**31 - 1)}
            options["time_limit_secs"] = seconds if seconds < math.inf else 0
        else:
            options = {"solve_method": "Clarabel", "max_iter": min(limit, CLARABEL_ITERATIONS)}
            options |= dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
            options["time_limit"] = seconds
        options["n_jobs_forward"] = threads = torch.get_num_threads()
        if backward:
            options |= {"mode": "dense" if self._is_dense else "lsqr", "n_jobs_backward": threads}
        return options


def _compile(statement: Statement) -> CvxpyLayer:
    return CvxpyLayer(*statement, canon_backend="COO")


def _are_alike(rows: Tensor) -> bool:
    return bool((rows == rows[:1]).all())
