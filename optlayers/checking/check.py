"""The check as a whole: every input, order and backend."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from optlayers.checking import layers
from optlayers.checking.probe import Base, Probe, sample_axes
from optlayers.checking.report import ADVICE, GradientReport, Row, label
from optlayers.checking.slopes import Verdict
from optlayers.checking.subject import Subject
from optlayers.checking.verdicts import Finding, examine, examine_entries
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

    Args:
        function: A layer, a module (whose parameters are checked too), or any function of tensors.
        inputs: Its arguments, or one tuple of them. The tensors that require a gradient are
            checked; if none does, all floating tensors are.
        tolerance: The relative error of a slope that still passes.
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
    with torch.inference_mode(False), torch.enable_grad():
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
        self.examine = examine_entries if every_entry else examine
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
            self._add(subject, blank, generator)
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
            finding = _excuse(self.examine(probe, tolerance), ambiguous)
            row = _row(dataclasses.replace(blank, name=each.name), finding, probe)
            self.rows.append(row)
            for verdict, where in _remarks(row, finding, probe):
                self.notes.setdefault(ADVICE[verdict], []).append(where)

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
