"""Probes for the slopes that ordinary random directions cannot see.

Those are the slopes of entries at a bound, which have no room for a step to both sides; of inputs
too small to move the outputs; and of outputs that are lost beside a much larger one.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from optlayers.checking.domain import REACH, random_signs, typical_size
from optlayers.checking.probe import Probe, Trial
from optlayers.checking.slopes import STEPS, Claim, Verdict

CRAMPED = 0.1  # an entry whose steps are this much shorter than the others' is at its bound
TINY = 1e-3  # an input or an output this much smaller than another is looked at by itself
VISIBLE = 1e-2  # the relative change of the outputs that the longest step should make
UNMOVED = 1e-13  # a smaller one is rounding
STRETCHES = 6  # each by a factor of at most 1000
FAINTEST = 1e-12  # of the inputs; a smaller output may be a solver's way of saying zero
FLAT = 1e-4  # of the outputs; in these probes a smaller slope may be rounding, magnified


class Stretched(Probe):
    """Moves some entries by steps that suit the outputs, since their own sizes are no guide.

    Attributes:
        lengths: The signed length of each entry's step, which is zero for those that stay.
        one_sided: Whether there is room only ahead.
    """

    def __init__(self, probe: Probe, lengths: Tensor, limit: Tensor, one_sided: bool) -> None:
        super().__init__(probe.base, probe.index, probe.axes, probe.generator)
        self.lengths, self.one_sided = lengths, one_sided
        self._calibrate(limit)

    def _calibrate(self, limit: Tensor) -> None:
        """Scale each sample's steps until they change the outputs visibly, and about linearly."""
        given, may_grow = self.lengths, torch.tensor(True)
        for _ in range(STRETCHES):
            change, share = self._response()
            too_long = (change > 10 * VISIBLE) & ~((share > 1 / 32) & (share < 1 / 8))
            may_grow = may_grow & (change > UNMOVED) & (change < VISIBLE / 10)
            factor = (VISIBLE / change).clamp(1e-3, 1e3).where(may_grow | too_long, 1)
            lengths = (self.lengths * factor).clamp(-limit, limit)
            if torch.equal(lengths, self.lengths):
                break
            self.lengths = lengths
        # Along a flat stretch, longer steps would only magnify the rounding in the gradient.
        is_flat = (share < 1 / 100) | (change <= UNMOVED)
        self.lengths = given.where(is_flat & (self.lengths.abs() > given.abs()), self.lengths)

    def _response(self) -> tuple[Tensor, Tensor]:
        """The outputs' relative change at the longest step, and its share at 1/16 of that step."""
        trial = self.draw(relative=True)
        long, short = (
            self.by_sample(self.change(trial, float(step))).norm(dim=1).nan_to_num(torch.inf)
            for step in (STEPS[0], STEPS[2])
        )
        pairs = zip(trial.weights, self.base.outputs, strict=True)
        size = self.by_sample([w * y for w, y in pairs]).nan_to_num(0).norm(dim=1)
        batch = self.value.shape[: self.axes] + (1,) * (self.value.ndim - self.axes)
        return (long / size).where(size > 0, VISIBLE).reshape(batch), (short / long).reshape(batch)

    def draw(self, relative: bool) -> Trial:
        signs = random_signs(self.value.shape, self.generator)
        direction = self.lengths * (signs.abs() if self.one_sided else signs)
        return super().draw(relative)._replace(direction=direction.to(self.value.dtype))

    def change(self, trial: Trial, step: float) -> list[Tensor]:
        if step > 0 or not self.one_sided:
            return super().change(trial, step)
        # The parabola through the point and two steps ahead stands in for the step behind.
        near, far = super().change(trial, -step), super().change(trial, -2 * step)
        return [b - 3 * a for a, b in zip(near, far, strict=True)]

    def claim(self, trial: Trial) -> Claim:
        claim = super().claim(trial)
        noise = claim.noise * (4 if self.one_sided else 1)
        return claim._replace(noise=noise, negligible=claim.negligible.maximum(FLAT * claim.size))


class Faint(Probe):
    """Weighs one output alone, in the samples where it is small, and judges it by its own size."""

    def __init__(self, probe: Probe, output: int, samples: Tensor) -> None:
        super().__init__(probe.base, probe.index, probe.axes, probe.generator)
        self.output, self.faint = output, samples

    def draw(self, relative: bool) -> Trial:
        trial = super().draw(relative)
        weights = [torch.zeros_like(weight) for weight in trial.weights]
        own = trial.weights[self.output]
        weights[self.output] = (self.by_sample([own]) * self.faint[:, None]).reshape(own.shape)
        return trial._replace(weights=weights)

    def size(self, outputs: Tensor, weights: Tensor) -> Tensor:
        return (outputs * (weights != 0)).abs().amax(1) * weights.abs().amax(1)

    def claim(self, trial: Trial) -> Claim:
        claim = super().claim(trial)
        return claim._replace(negligible=claim.negligible.maximum(FLAT * claim.size))


def at_bounds(probe: Probe, every_entry: bool) -> Iterator[Probe]:
    """One-sided probes for the entries that are at a bound, or next to it."""
    value, domain = probe.value, probe.domain
    if value.is_complex() or domain.definite:
        return
    size = typical_size(value, probe.axes).expand(value.shape)
    below, above = value - domain.lower, domain.upper - value
    limit = (torch.maximum(below, above) / REACH).clamp(min=0).where(value.isfinite(), 0)
    cramped = (torch.minimum(below, above) < CRAMPED * REACH * size) & (limit > 0)
    if not cramped.any():
        return
    # An infinite slope, as of a root at zero, is no fault and cannot be measured.
    cramped &= ~probe.gradient(probe.draw(relative=True).weights).isinf()
    lengths = size.minimum(limit) * torch.where(below <= above, 1, -1) * cramped
    entries = torch.arange(value.shape[probe.axes :].numel()).reshape(value.shape[probe.axes :])
    groups = entries.expand(value.shape) * every_entry
    for group in groups[cramped].unique():
        yield Stretched(probe, lengths * (groups == group), limit, one_sided=True)


def too_small(probe: Probe, verdicts: Tensor) -> Iterator[Probe]:
    """A probe for the samples that seem to have no slope, perhaps as the input is all but zero."""
    value, base, domain = probe.value, probe.base, probe.domain
    if value.is_complex() or domain.definite or len(verdicts) != probe.samples:
        return
    largest = max(1.0, *(float(typical_size(t, 0)) for t in (*base.values, *base.outputs)))
    size = typical_size(value, probe.axes)
    seems_flat = (verdicts == Verdict.ZERO).reshape(size.shape) & (size < TINY * largest)
    if not (seems_flat := seems_flat & value.isfinite()).any():
        return
    below, above = value - domain.lower, domain.upper - value
    is_free = (below > REACH * largest) & (above > REACH * largest)
    limit = (torch.maximum(below, above) / REACH).nan_to_num(0).clamp(0, largest)
    start = TINY * limit.clamp(max=min(float(typical_size(y, 0)) for y in base.outputs))
    lengths = start.maximum(size.minimum(limit)) * torch.where(below <= above, 1, -1) * seems_flat
    for chosen, one_sided in ((is_free, False), (~is_free, True)):
        if (lengths * chosen).any():
            yield Stretched(probe, lengths * chosen, limit, one_sided)


def outshone(probe: Probe) -> Iterator[Probe]:
    """A probe for each output that is much smaller than another, and is more than noise."""
    base = probe.base
    if len(base.outputs) < 2:
        return

    def largest(output: Tensor) -> Tensor:
        return probe.by_sample([output]).abs().nan_to_num(0, 0).amax(1)

    sizes = torch.stack([largest(output) for output in base.outputs])
    given = min(float(typical_size(value, 0)) for value in base.values)
    faint = (sizes < 10 * TINY * sizes.amax(0)) & (
        sizes > FAINTEST * given * base.subject.has_zeros
    )
    again = base.subject.evaluate_afresh(base.values, probe.generator) if faint.any() else None
    for i, output in enumerate(again or ()):
        if (samples := faint[i] & (largest(output - base.outputs[i]) < TINY * sizes[i])).any():
            yield Faint(probe, i, samples)
