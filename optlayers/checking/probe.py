"""Slopes along one input, by autograd and by finite differences, sample by sample."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from optlayers.checking.domain import random_signs, typical_size
from optlayers.checking.precision import widen
from optlayers.checking.slopes import STEPS, Claim, Slopes, is_settled
from optlayers.checking.subject import Subject, pull

SMALLEST_SLOPE = 1e-9  # as a fraction of the outputs; no sum of many terms is cleaner than this


class Trial(NamedTuple):
    """A random direction of the input, and random weights w that make one number of the outputs."""

    direction: Tensor
    weights: list[Tensor]
    chosen: Tensor  # the entries of the input that move


class Base:
    """The function at one point: its graph in the user's precision, and its best outputs."""

    def __init__(self, subject: Subject, values: Sequence[Tensor]) -> None:
        self.subject, self.values = subject, values
        self.leaves, self.graph = subject.trace(values, double=False)
        exact = (subject.promoted and subject.evaluate(values)) or self.graph
        self.outputs = [widen(output) for output in exact]
        self.rounding = max(torch.finfo(output.dtype).eps for output in exact)
        self.gradient_rounding = max(torch.finfo(t.dtype).eps for t in (*self.graph, *self.leaves))
        if not subject.promoted:
            self.rounding = self.gradient_rounding


class Probe:
    """Measures slopes along one input.

    Where the input's leading axes index independent samples, one evaluation gives a slope for each
    of them, so that none can hide among the others. Otherwise everything is one sample.
    """

    def __init__(self, base: Base, index: int, axes: int, generator: torch.Generator) -> None:
        self.base, self.index, self.axes, self.generator = base, index, axes, generator
        self.value, self.domain = base.values[index], base.subject.inputs[index].domain
        self.samples = self.value.shape[:axes].numel()

    def by_sample(self, tensors: Sequence[Tensor]) -> Tensor:
        """All the entries of each sample in a row: (samples, entries)."""
        return torch.cat([tensor.reshape(self.samples, -1) for tensor in tensors], 1)

    def draw(self, relative: bool) -> Trial:
        """A trial that weighs all entries and outputs alike, or each by its own size."""
        direction = self.domain.draw(self.value, self.axes, relative, self.generator)
        weights = [
            random_signs(output.shape, self.generator)
            * output.isfinite()
            / (typical_size(output, 0) if relative else 1)
            for output in self.base.outputs
        ]
        return Trial(direction, weights, torch.tensor(True))

    def gradient(self, weights: Sequence[Tensor]) -> Tensor:
        return widen(pull(self.base.graph, [self.base.leaves[self.index]], weights)[0])

    def move(self, trial: Trial) -> Tensor:
        return self.domain.admit(self.value, trial.direction, trial.chosen)

    def terms(self, gradient: Tensor, move: Tensor) -> Tensor:
        return self.by_sample([(gradient.conj() * move).real.where(move != 0, 0)])

    def change(self, trial: Trial, step: float) -> list[Tensor]:
        """How far the weighted outputs move; NaN where the function has no value."""
        values = list(self.base.values)
        values[self.index] = self.value + step * self.move(trial)
        moved = self.base.subject.evaluate(values) or [y * torch.nan for y in self.base.outputs]
        return [
            (weight * (widen(new) - old)).where(weight != 0, 0)
            for weight, new, old in zip(trial.weights, moved, self.base.outputs, strict=True)
        ]

    def size(self, outputs: Tensor, weights: Tensor) -> Tensor:
        """The size of each sample's weighted outputs, of which their error is a fraction."""
        accuracy = self.base.subject.accuracy
        if not accuracy:
            return (weights * outputs).norm(dim=1)
        # A solver's error follows its largest output. If even that is within the error one
        # would expect from the inputs, then it is the solver's way of saying zero.
        largest = outputs.abs().amax(1)
        given = min(float(typical_size(value, 0)) for value in self.base.values)
        return largest.where(
            largest > 10 * accuracy * given * self.base.subject.has_zeros, given
        ) * weights.abs().amax(1)

    def claim(self, trial: Trial) -> Claim:
        base, accuracy = self.base, self.base.subject.accuracy
        gradient = self.gradient(trial.weights)
        terms = self.terms(gradient, self.move(trial))
        # A few chosen entries are measured against a typical one, however small they are.
        every = self.terms(gradient, trial.direction).nan_to_num(0, 0, 0)
        spread = torch.maximum(terms.norm(dim=1), every.square().mean(1).sqrt())
        size = self.size(
            self.by_sample(base.outputs).nan_to_num(0, 0, 0), self.by_sample(trial.weights)
        )
        noise = (accuracy + base.rounding) * size + base.rounding * spread
        fraction = max(SMALLEST_SLOPE, 100 * accuracy, 4 * base.gradient_rounding)
        return Claim(terms.sum(1), spread, size, noise, fraction * size)

    def slopes(self, trial: Trial, enough: float | None) -> Slopes:
        """Take steps, the most promising first, until all samples are within `enough`."""
        shape = (len(STEPS), *self.by_sample(self.base.outputs).shape)
        ahead, behind = torch.full((2, *shape), torch.nan, dtype=torch.float64)
        slopes = Slopes(ahead, behind, self.claim(trial))
        best = (self.base.subject.accuracy + self.base.rounding) ** (1 / 3) / 8
        for i in (STEPS / best).log().abs().argsort().tolist():
            step = float(STEPS[i])
            if step < self.base.rounding:
                continue
            ahead[i] = self.by_sample(self.change(trial, step)) / step
            behind[i] = self.by_sample(self.change(trial, -step)) / -step
            if enough is not None and is_settled(slopes, enough):
                break
        return slopes


def sample_axes(base: Base, index: int, tolerance: float, generator: torch.Generator) -> int:
    """How many leading axes of an input index samples that reach only their own outputs."""
    axes = base.subject.batch_axes
    batch = base.values[index].shape[:axes]
    if not 0 < len(batch) == axes or any(y.shape[:axes] != batch for y in base.outputs):
        return 0
    # If they do, scaling the weights of one sample scales its own gradient and no other.
    probe = Probe(base, index, axes, generator)
    trial, factors = probe.draw(relative=True), random_signs(batch, generator)
    scaled = [w * factors.reshape(batch + (1,) * (w.ndim - axes)) for w in trial.weights]
    plain, changed = (
        probe.terms(probe.gradient(w), trial.direction) for w in (trial.weights, scaled)
    )
    leak = (changed - factors.reshape(-1, 1) * plain).norm(dim=1)
    claim = probe.claim(trial)
    return 0 if (leak > tolerance / 10 * claim.spread + claim.negligible).any() else axes
