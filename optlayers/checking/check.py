"""The check as a whole: every input, order and backend."""

import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from optlayers.checking import answers, blind_spots, layers
from optlayers.checking.probe import Base, Probe, sample_axes
from optlayers.checking.report import ADVICE, GradientReport, Row, label
from optlayers.checking.slopes import Verdict
from optlayers.checking.subject import Subject
from optlayers.checking.verdicts import Finding, examine, examine_entries, look_closer
from optlayers.errors import SolveError, name_samples
from optlayers.layer import ConvexLayer
from optlayers.settings import Settings


def gradcheck(
    function: Callable,
    *inputs: Any,
    tolerance: float = 1e-3,
    accuracy: float | None = None,
    every_entry: bool = False,
    order: int = 1,
    backends: Sequence[str | Settings] = (),
    seed: int = 0,
) -> GradientReport:
    """Compare autograd's gradients with finite differences, and say why where they differ.

    The answers of the convex layers that it calls are checked too, against their problems.
    Better points are sought by Clarabel (for semidefinite matrices of up to 50 rows), by a local
    search (for up to 100 unknowns), and by doubling the answer. Each layer is also solved from a
    second start, to see whether its solution is unique.

    Each input is moved in four random directions, or eight in doubt, by up to twelve steps from
    1.6e-2 to 3.7e-9 of its size, in float64 if the function allows it. A gradient is wrong only if,
    in two directions, neighbouring steps agree five times better with each other than with it.

    The steps keep a layer's inputs within their attributes, and an entry at its bound is checked
    from the inside. A function's bounds are the zeros and ones that it refuses to have moved
    outward. Samples with no solution are set aside.

    Args:
        function: A layer, a module (whose parameters are checked too), or any function of tensors.
        inputs: Its arguments, or one tuple of them. The tensors that require a gradient are
            checked; if none does, all floating tensors are.
        tolerance: The relative error of a slope that still passes. Half precision raises it to
            eight times its rounding.
        accuracy: The relative error of the outputs. By default it is the tolerance of the convex
            layers that the function calls, or else only rounding.
        every_entry: Check each entry of a sample by itself, in place of random directions.
        order: 2 checks second derivatives as well.
        backends: For a layer, check its problem on each of these, in place of its own.
        seed: Of the random directions.
    """
    if not callable(function):
        raise TypeError(f"gradcheck takes a function first, not a {type(function).__name__}.")
    if not 0 < tolerance < 1 or not 0 <= (accuracy or 0) < 1:
        raise ValueError("tolerance and accuracy are relative errors, between 0 and 1.")
    if order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, not {order!r}.")
    if len(inputs) == 1 and type(inputs[0]) is tuple:  # as torch.autograd.gradcheck takes them
        (inputs,) = inputs
    if isinstance(backends, str | Settings):
        backends = [backends]
    if backends and not isinstance(function, ConvexLayer):
        raise TypeError("backends can be compared only for a ConvexLayer.")
    choices: list[str | Settings | None] = [*backends] or [None]
    check = _Check(tolerance, every_entry, seed)
    with torch.inference_mode(False), torch.enable_grad(), warnings.catch_warnings():
        # The report has a note to the same effect.
        warnings.filterwarnings("ignore", "The gradient in this linear program's costs")
        for backend in choices:
            check.run(function, inputs, accuracy, order, backend)
    notes = (
        f"{'; '.join(where)}: {text}" if where else text for text, where in check.notes.items()
    )
    return GradientReport(tuple(check.rows), tuple(notes))


class _Check:
    """Collects rows, and for each piece of advice the places that it applies to."""

    def __init__(self, tolerance: float, every_entry: bool, seed: int) -> None:
        self.tolerance, self.seed = tolerance, seed
        self.every_entry = every_entry
        self.rows: list[Row] = []
        self.notes: dict[str, list[str]] = {}

    def run(
        self,
        function: Any,
        inputs: Sequence,
        accuracy: float | None,
        order: int,
        backend: str | Settings | None,
    ) -> None:
        generator = torch.Generator().manual_seed(self.seed)
        blank = Row("all inputs", label(Verdict.UNDEFINED), backend=str(backend or "") or None)
        try:
            if backend is not None:
                function = function._with_backend(backend)
            subject = Subject(function, inputs, accuracy)
            faults = self._audit(subject)
            self._add(subject, blank, generator)
            if faults:
                self._add_faults(faults, blank)
            if order == 2:
                blank = dataclasses.replace(blank, order=2)
                self._add(subject.differentiated(generator), blank, generator)
        except (SolveError, NotImplementedError) as error:
            self._give_up(blank, str(error))

    def _add(self, subject: Subject, blank: Row, generator: torch.Generator) -> None:
        if subject.skipped:
            self.notes["not checked, as requires_grad is set on other inputs only."] = (
                subject.skipped
            )
        if subject.nested:
            advice = "tensors inside a list or dict are not checked. Make each an argument."
            self.notes[advice] = subject.nested
        if any(call.layer.smoothing for call in subject.calls):
            self.notes["With smoothing, a layer's gradient differs from its slope on purpose."] = []
        if not subject.inputs or not subject.has_outputs:
            self._give_up(
                blank, "Nothing could be checked: no floating tensor goes in or comes out."
            )
            return
        base = Base(subject, subject.values)
        tolerance = max(self.tolerance, 8 * base.gradient_rounding)
        ambiguous = layers.ambiguous(subject.calls, generator)
        if ambiguous.any() and blank.order == 1:
            which = "" if ambiguous.all() else f", {name_samples(ambiguous, ambiguous.shape)}"
            layer = dataclasses.replace(blank, name="the layer").title
            self.notes.setdefault(ADVICE[Verdict.NOT_UNIQUE], []).append(layer + which)
        for index, each in enumerate(subject.inputs):
            probe = Probe(base, index, sample_axes(base, index, tolerance, generator), generator)
            finding, probe = self._examine(probe, tolerance, blank.order)
            finding = _excuse(finding, ambiguous)
            row = _row(dataclasses.replace(blank, name=each.name), finding, probe)
            self.rows.append(row)
            for verdict, where in _remarks(row, finding, probe):
                self.notes.setdefault(ADVICE[verdict], []).append(where)

    def _examine(self, probe: Probe, tolerance: float, order: int) -> tuple[Finding, Probe]:
        """What is found of an input, and the probe that shows it best."""
        finding = (examine_entries if self.every_entry else examine)(probe, tolerance)
        if (finding.verdicts == Verdict.WRONG).any():
            return finding, probe
        for closer in itertools.chain(
            blind_spots.at_bounds(probe, self.every_entry),
            blind_spots.too_small(probe, finding.verdicts),
            blind_spots.outshone(probe) if order == 1 else (),
        ):
            was_undefined = (finding.verdicts == Verdict.UNDEFINED).all()
            finding = look_closer(finding, closer, tolerance)
            if (finding.verdicts == Verdict.WRONG).any():
                return finding, closer
            probe = closer if was_undefined else probe
        return finding, probe

    def _audit(self, subject: Subject) -> list[answers.Fault]:
        """The faults in the answers of the convex layers that the function calls."""
        generator = torch.Generator().manual_seed(self.seed)
        audits = [
            answers.audit(call, 1 / len(subject.calls), subject.accuracy, generator)
            for call in subject.calls
        ]
        for gap in filter(None, (audit.gap for audit in audits)):
            self.notes[f"Not all answers were checked against the problem. {gap}"] = []
        if subject.is_layer and audits:
            subject.has_zeros = audits[0].has_zeros
        return [fault for audit in audits for fault in audit.faults]

    def _add_faults(self, faults: list[answers.Fault], blank: Row) -> None:
        worst = max(faults, key=lambda fault: (fault.verdict, fault.error or 0))
        verdict = label(Verdict.WRONG) if worst.verdict == Verdict.WRONG else "unsolved"
        row = dataclasses.replace(
            blank, name="the answer", verdict=verdict, error=worst.error, sample=worst.sample
        )
        where = "" if worst.sample is None else f", sample {','.join(map(str, worst.sample))}"
        others = f" In all, {len(faults)} samples fail." * (len(faults) > 1)
        self.rows.append(row)
        self.notes.setdefault(worst.reason + others, []).append(row.title + where)

    def _give_up(self, row: Row, reason: str) -> None:
        self.rows.append(row)
        self.notes.setdefault(reason, []).append(row.title)


def _excuse(finding: Finding, ambiguous: Tensor) -> Finding:
    """Where a layer has many solutions, its pick among them need not follow the gradient."""
    verdicts = finding.verdicts
    if len(ambiguous) != len(verdicts):
        ambiguous = ambiguous.any()
    excused = ambiguous & (verdicts > Verdict.KINK) & (verdicts != Verdict.UNDEFINED)
    return finding._replace(verdicts=verdicts.where(~excused, Verdict.NOT_UNIQUE))


def _row(blank: Row, finding: Finding, probe: Probe) -> Row:
    """Any wrong sample decides; otherwise the best that was shown of any sample stands."""
    verdicts = finding.verdicts
    verdict = Verdict.WRONG if (verdicts == Verdict.WRONG).any() else Verdict(int(verdicts.min()))
    row = dataclasses.replace(blank, verdict=label(verdict))
    if verdict in (Verdict.ZERO, Verdict.UNDEFINED):
        return row
    worst = 0
    if probe.axes:
        places = torch.arange(probe.samples).reshape(probe.value.shape[: probe.axes])
        worst = int(places[finding.sample or (0,) * probe.axes])
    row = dataclasses.replace(row, _curve=functools.partial(_curve, probe, worst))
    if not row.ok and verdict != Verdict.WRONG:
        return row
    sample, entry = finding.sample, finding.entry
    if probe.axes == probe.value.ndim and not probe.base.subject.is_layer:
        sample, entry = None, sample  # a vector that is mapped entry by entry is no batch
    return dataclasses.replace(row, error=float(finding.errors[worst]), sample=sample, entry=entry)


def _curve(probe: Probe, sample: int) -> list[float]:
    errors = probe.slopes(probe.draw(relative=True), enough=None).errors[:, sample]
    return errors.clamp(min=math.ulp(1.0)).tolist()


def _remarks(row: Row, finding: Finding, probe: Probe) -> Iterator[tuple[Verdict, str]]:
    for verdict in ADVICE:
        chosen = finding.verdicts == verdict
        if chosen.any() and (verdict != Verdict.ZERO or row.verdict == label(verdict)):
            batch = probe.value.shape[: probe.axes]
            yield verdict, row.title + ("" if chosen.all() else f", {name_samples(chosen, batch)}")
