"""Whether a layer's answers solve its problem. Finite differences of a wrong solver cannot tell.

An answer is called wrong only on proof from the user's own formulas: it breaks a constraint, or a
feasible point has a better objective. Both must hold by more than the formula moves within the
solver's tolerance of the answer, so that no choice of units matters.
"""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from cvxpy.atoms.atom import Atom

from optlayers._canon.dcp_errors import show
from optlayers.checking import layers, rivals
from optlayers.checking.formulas import Arrays, Formulas
from optlayers.checking.samples import Answers, Sample
from optlayers.checking.slopes import Verdict
from optlayers.solution import Status

MOST_SAMPLES = 256  # in all of a function's calls
MOST_ENTRIES = 2_000_000  # of data and variables, in all the samples that are checked
LARGEST_MATRIX = 50  # Clarabel's work on a semidefinite cone grows as the sixth power of its side
LOCAL_SEARCHES = 4  # for each layer
# How many times its variation a constraint must be broken by, an objective improved by, and the
# optimal value off by.
BROKEN, BETTER, MISVALUED = 100, 10, 1e4
ROUNDING = 1e-10  # of each entry of a point that refutes a certificate of infeasibility
SENSITIVITY = 1e3  # the gain that a rival is assumed to draw from each constraint that it bends


class Fault(NamedTuple):
    """What is amiss with a sample. The error is relative to the variables' largest entries."""

    verdict: Verdict
    reason: str
    error: float | None = None
    sample: tuple[int, ...] | None = None


class Audit(NamedTuple):
    faults: list[Fault]
    gap: str | None  # why some answers went unchecked
    has_zeros: bool = True  # whether an output may be nothing but the solver's noise


class Judge:
    """Judges the samples of one layer, one after another."""

    def __init__(self, layer: Any, accuracy: float) -> None:
        self.formulas, self.accuracy = Formulas(layer._definition), accuracy
        sides = layer._program.pattern.cones.semidefinite
        self.asks_clarabel = max(sides, default=0) <= LARGEST_MATRIX
        self.searches, self.has_zeros = 0, False

    def __call__(self, sample: Sample) -> Fault | None:
        self.formulas.assign(sample.values, max(sample.rounding, 1e-15))
        self.sample, self.radius = sample, max(10 * self.accuracy, 4 * sample.rounding, 1e-7)
        if sample.status != Status.OPTIMAL:
            self.has_zeros = True
            if sample.status == Status.INVALID or not self.asks_clarabel:
                return None
            is_infeasible = sample.status == Status.INFEASIBLE
            return self._false_certificate() if is_infeasible else self._needless_failure()
        point = [sample.outputs.get(i, x) for i, x in enumerate(sample.point)]
        if not all(np.isfinite(x).all() for x in point):
            return Fault(Verdict.WRONG, "It is called optimal, and is not finite.")
        self._stand_at(point)
        return self._infeasible() or self._out_of_bounds() or self._beaten() or self._misvalued()

    def _stand_at(self, point: Arrays) -> None:
        """Measure a point's variables, and how far the rows move within the tolerance of it.

        A variable that is zero but for noise has no size of its own, and must get a larger one.
        """
        self.point, self.rows = point, self.formulas(point)
        own = [float(abs(x).max(initial=0)) for x in point]
        self.sizes, self.variation = list(own), self._variation(point, own)
        tiny = [i for i, size in enumerate(own) if size <= self.radius * self.sample.given]
        for i in tiny if tiny and not self._needs(tiny) else [i for i in tiny if not own[i]]:
            self.sizes[i] = self.sample.given
        for i in [i for i, size in enumerate(own) if size and self._is_idle(i)]:
            self.sizes[i] = max(self.sizes[i], own[i] / self.radius)
        if self.sizes != own:
            self.variation = self._variation(point, self.sizes)
        self.has_zeros |= any(self.sizes[i] != own[i] for i in self.sample.outputs)

    def _variation(self, point: Arrays, sizes: Sequence[float]) -> np.ndarray:
        return self.formulas.variation(point, [self.radius * size for size in sizes])

    def _without(self, places: list[int]) -> tuple[float, np.ndarray]:
        """The rise of the cost, and the violations, with some variables set to zero."""
        rows = self.formulas([x * (i not in places) for i, x in enumerate(self.point)])
        return rows[0] - self.rows[0], self.formulas.violations(rows)

    def _needs(self, places: list[int]) -> bool:
        """Whether zero would be clearly worse for some variables, however small they are."""
        rise, violations = self._without(places)
        ours, allowed = self.formulas.violations(self.rows), BROKEN * self.variation[1:]
        is_dearer = not rise <= BETTER * self.variation[0] and (ours <= allowed).all()
        return bool(is_dearer or np.isinf(rise) or (violations > 10 * ours + allowed).any())

    def _is_idle(self, i: int) -> bool:
        """Whether zero would do as well for a variable, however large it is."""
        rise, violations = self._without([i])
        margin = BETTER * (self.variation[0] + self.radius * abs(self.rows[0]))
        return bool(abs(rise) <= margin and (violations <= BROKEN * self.variation[1:]).all())

    def _infeasible(self) -> Fault | None:
        violations = self.formulas.violations(self.rows)
        ratios = np.nan_to_num(violations / self.variation[1:], posinf=0)
        if ratios.max(initial=0) <= BROKEN:
            return None
        row = ratios.argmax()
        reason = f"It breaks {show(self.formulas.owners[row])} by {violations[row]:.2g}."
        return Fault(Verdict.WRONG, reason, float(ratios[row] * self.radius))

    def _out_of_bounds(self) -> Fault | None:
        for i, x in self.sample.outputs.items():
            variable = self.formulas.variables[i]
            low, high = map(self._limit, variable.bounds or (-np.inf, np.inf), (-1, 1))
            low = np.maximum(low, 0) if variable.is_nonneg() else low
            high = np.minimum(high, 0) if variable.is_nonpos() else high
            has_room = ~(high - low <= 2 * self.sample.rounding * np.minimum(abs(low), abs(high)))
            excess = np.where(has_room, np.maximum(low - x.real, x.real - high), 0).max(initial=0)
            if excess > 0:
                reason = f"{variable.name()} is outside its declared range, by {excess:.2g}."
                return Fault(Verdict.WRONG, reason, float(excess / self.sizes[i]))
        return None

    def _limit(self, bound: Any, outward: int) -> np.ndarray:
        if not isinstance(bound, cp.Expression):
            return bound.toarray() if sp.issparse(bound) else np.asarray(bound, float)
        limit = self.formulas.value(bound)
        if not isinstance(bound, Atom):
            return limit
        return limit + outward * 1e-12 * abs(limit)  # torch may round otherwise than NumPy

    def _rivals(self, clarabel: bool) -> Iterator[tuple[str, Arrays | None]]:
        found = rivals.by_clarabel(self.formulas) if clarabel else None
        yield "that Clarabel finds", found
        for rival in rivals.farther_out(self.point):
            yield "twice as far out, so there may be no minimizer", rival
        is_confirmed = found is not None and self._distance(found) <= self._distinct
        if self.searches < (1 if is_confirmed else LOCAL_SEARCHES):
            self.searches += 1
            yield "nearby", rivals.by_local_search(self.formulas, self.point, self.sizes)

    @property
    def _distinct(self) -> float:
        return max(layers.DISTINCT, 100 * self.radius)

    def _distance(self, rival: Arrays) -> float:
        places = self.sample.outputs or range(len(rival))
        return max(abs(rival[i] - self.point[i]).max(initial=0) / self.sizes[i] for i in places)

    def _beaten(self, clarabel: bool = True) -> Fault | None:
        for where, rival in self._rivals(clarabel and self.asks_clarabel):
            if rival is not None and (distance := self._distance(rival)) > self._distinct:
                rows = self.formulas(rival)
                if self._is_better(rival, rows):
                    ours, theirs = self.formulas.sign * np.array([self.rows[0], rows[0]])
                    reason = f"Its objective is {ours:.9g}, but {theirs:.9g} at a feasible point"
                    return Fault(Verdict.WRONG, f"{reason} {where}.", float(distance))
        return None

    def _is_better(self, rival: Arrays, rows: np.ndarray) -> bool:
        gain = self.rows[0] - rows[0]
        if not gain > BETTER * self.variation[0] or np.isnan(rows).any():
            return False
        sizes = [
            max(size, abs(x).max(initial=0)) for size, x in zip(self.sizes, rival, strict=True)
        ]
        variation = self._variation(rival, sizes)
        extra = self.formulas.violations(rows) - self.formulas.violations(self.rows)
        # A rival that is far out along a free direction gets no more slack for that.
        ratios = np.nan_to_num(extra / np.minimum(variation, self.variation)[1:], nan=np.inf)
        bent = ratios[extra > 0].max(initial=0)
        return bool(gain > (BETTER + SENSITIVITY * bent) * max(variation[0], self.variation[0]))

    def _misvalued(self) -> Fault | None:
        """A cone program that states another objective can still have the same solution."""
        objective, value = self.formulas.sign * self.rows[0], self.sample.value
        if not abs(value - objective) > MISVALUED * (
            self.variation[0] + self.radius * abs(objective)
        ):
            return None
        reason = f"The layer takes its objective to be {value:.9g}, and it is {objective:.9g}."
        error = abs(value - objective) / max(abs(value), abs(objective))
        return Fault(Verdict.WRONG, reason, float(error))

    def _false_certificate(self) -> Fault | None:
        for any_feasible in (False, True):
            point = rivals.by_clarabel(self.formulas, any_feasible)
            if point is not None and self._is_surely_feasible(point):
                reason = "It is called infeasible, but Clarabel finds a feasible point."
                return Fault(Verdict.WRONG, reason)
        return None

    def _needless_failure(self) -> Fault | None:
        """Clarabel's solution counts if it passes all that a layer's must."""
        if (point := rivals.by_clarabel(self.formulas)) is None:
            return None
        self._stand_at(point)
        self.searches = 0
        if self._infeasible() or self._beaten(clarabel=False):
            return None
        reason = f"It ends {self.sample.status.name}, but Clarabel finds a solution."
        return Fault(Verdict.UNRESOLVED, reason)

    def _is_surely_feasible(self, point: Arrays) -> bool:
        variation = self.formulas.variation(point, [ROUNDING * abs(x) for x in point])
        slack = np.where(np.isfinite(variation), variation, 0)[1:]
        return bool((self.formulas.violations(self.formulas(point)) <= slack).all())


@torch.no_grad()
def audit(call: layers.Call, share: float, accuracy: float, generator: torch.Generator) -> Audit:
    """Judge the samples of a call, as many as its share of the budget allows."""
    definition, program = call.layer._definition, call.layer._program
    leaves = [*definition.parameters, *definition.problem.variables()]
    entries = len(program.pattern.A_rows) + len(program.pattern.P_rows)
    entries += sum(leaf.size for leaf in leaves)
    if entries > MOST_ENTRIES:
        return Audit([], "The problem is too large.")
    count, faults = max(1, int(share * min(MOST_SAMPLES, MOST_ENTRIES / entries))), []
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            judge, batch = Judge(call.layer, accuracy), Answers(call)
            for i in torch.randperm(batch.size, generator=generator)[:count].sort().values.tolist():
                if fault := judge(batch[i]):
                    faults.append(fault._replace(sample=batch.place(i)))
        except Exception as error:  # CVXPY's formulas run here, and not all work in every case
            return Audit(faults, f"{type(error).__name__}: {error}")
    if count < batch.size:
        return Audit(faults, f"{count} samples were taken at random.")
    return Audit(faults, None, judge.has_zeros or any(program.is_multiplier))
