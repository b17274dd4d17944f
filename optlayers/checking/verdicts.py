"""From slopes along random directions to a verdict on one input, and the place of a fault."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from optlayers.checking.probe import Base, Probe, Trial
from optlayers.checking.slopes import STEPS, Judgement, Verdict, judge

DIRECTIONS = 4
NEARBY = float(STEPS[1])  # how far to move off a kink
Focus = Callable[[Trial], Trial]


class Finding(NamedTuple):
    """A verdict and an error for each sample, and where the worst error lies."""

    verdicts: Tensor
    errors: Tensor
    sample: tuple[int, ...] | None = None
    entry: tuple[int, ...] | None = None


class Ballot(NamedTuple):
    """Verdicts and errors, and the trials behind them."""

    verdicts: Tensor
    errors: Tensor
    probe: Probe
    trials: list[tuple[Trial, Judgement]]


def examine(probe: Probe, tolerance: float) -> Finding:
    """Check random directions, and narrow a failure down to its sample and entry."""
    # What is summed over a batch dilutes one sample's fault, so less is enough to look closer.
    tensors = (probe.value, *probe.base.outputs)
    summed = 1 if probe.axes else max(len(t) if t.ndim else 1 for t in tensors)
    ballot = _gather(probe, tolerance, tolerance / math.sqrt(summed))
    verdicts, errors = ballot[:2]
    worst = _worst(verdicts, errors)
    if verdicts[worst] != Verdict.WRONG:
        return Finding(verdicts, errors, _place(worst, probe.value.shape[: probe.axes]))
    sample, entry, focus = _locate(ballot, worst)
    if errors[worst] <= tolerance:
        closer = _gather(ballot.probe, tolerance, tolerance, focus)
        if closer.verdicts[0] != Verdict.WRONG:
            return Finding(torch.tensor([Verdict.OK]), errors)
        errors = closer.errors
    return Finding(verdicts, errors, sample, entry)


def examine_entries(probe: Probe, tolerance: float) -> Finding:
    """Check each entry by itself, in all samples at once."""
    shape = probe.value.shape[probe.axes :]
    found = [
        _gather(probe, tolerance, tolerance, _only_entries(_mask(shape, i, i + 1)))
        for i in range(shape.numel())
    ]
    verdicts = torch.stack([each.verdicts for each in found], 1)
    errors = torch.stack([each.errors for each in found], 1)
    sample, entry = divmod(_worst(verdicts.flatten(), errors.flatten()), shape.numel())
    # A sample takes the gravest verdict of its entries. Entries that may not move have none,
    # and some zeros among other slopes are nothing to remark on.
    rank = verdicts.where(verdicts != Verdict.ZERO, -1).where(verdicts != Verdict.UNDEFINED, -2)
    gravest = verdicts.gather(1, rank.argmax(1, keepdim=True))[:, 0]
    batch = probe.value.shape[: probe.axes]
    return Finding(gravest, errors.amax(1), _place(sample, batch), _place(entry, shape))


def look_closer(finding: Finding, probe: Probe, tolerance: float) -> Finding:
    """Add what a probe for a blind spot shows: a fault, or a slope where none had been seen."""
    ballot = _vote(probe, tolerance, tolerance, None)
    news = ballot.verdicts == Verdict.WRONG
    news |= (finding.verdicts == Verdict.ZERO) & (ballot.verdicts == Verdict.OK)
    news |= (finding.verdicts == Verdict.UNDEFINED) & (ballot.verdicts <= Verdict.ZERO)
    verdicts = ballot.verdicts.where(news, finding.verdicts)
    errors = ballot.errors.where(news, finding.errors)
    worst = _worst(verdicts, errors)
    if verdicts[worst] == Verdict.WRONG:
        return Finding(verdicts, errors, *_locate(ballot, worst)[:2])
    return finding._replace(verdicts=verdicts, errors=errors)


def _gather(probe: Probe, tolerance: float, suspicion: float, focus: Focus | None = None) -> Ballot:
    """Vote at the point itself. Samples with no slope there are tried at a point nearby."""
    here = _vote(probe, tolerance, suspicion, focus)
    unsettled = (here.verdicts >= Verdict.KINK) & (here.verdicts <= Verdict.UNRESOLVED)
    if not unsettled.any() or (here.verdicts == Verdict.WRONG).any():
        return here
    values = list(probe.base.values)
    values[probe.index] = probe.value + NEARBY * probe.move(probe.draw(relative=True))
    if probe.base.subject.evaluate(values) is None:
        verdicts = here.verdicts.where(here.verdicts != Verdict.KINK, Verdict.UNRESOLVED)
        return here._replace(verdicts=verdicts)
    moved = Probe(Base(probe.base.subject, values), probe.index, probe.axes, probe.generator)
    near = _vote(moved, tolerance, suspicion, focus)
    verdicts = torch.where(near.verdicts <= Verdict.ZERO, Verdict.KINK, Verdict.UNRESOLVED)
    verdicts[here.verdicts == Verdict.NOT_UNIQUE] = Verdict.NOT_UNIQUE
    verdicts[near.verdicts == Verdict.WRONG] = Verdict.WRONG
    return near._replace(
        verdicts=verdicts.where(unsettled, here.verdicts),
        errors=near.errors.where(unsettled, here.errors),
    )


def _vote(probe: Probe, tolerance: float, suspicion: float, focus: Focus | None) -> Ballot:
    """One direction can mislead by chance, so a verdict takes several; twice as many in doubt."""
    trials: list[tuple[Trial, Judgement]] = []
    for _ in range(2):
        for number in range(DIRECTIONS):
            trial = probe.draw(relative=number % 2 == 0)
            trial = focus(trial) if focus else trial
            trials.append((trial, judge(probe.slopes(trial, suspicion), tolerance, suspicion)))
        cast = torch.stack([judgement.verdict for _, judgement in trials])
        votes = torch.stack([(cast == verdict).sum(0) for verdict in Verdict])
        wrong = (votes[Verdict.WRONG] >= 2) & (votes[Verdict.WRONG] > votes[Verdict.KINK])
        if wrong.any() or not votes[Verdict.WRONG].any():
            break
    verdicts = torch.where(votes[Verdict.KINK] > 0, Verdict.KINK, Verdict.UNRESOLVED)
    verdicts[2 * votes[Verdict.NOT_UNIQUE] >= len(trials)] = Verdict.NOT_UNIQUE
    passed = 2 * (votes[Verdict.OK] + votes[Verdict.ZERO]) >= len(trials)
    verdicts[passed] = torch.where(votes[Verdict.OK] > 0, Verdict.OK, Verdict.ZERO)[passed]
    verdicts[wrong] = Verdict.WRONG
    trial = trials[0][0]
    moves, matters = (probe.by_sample(t).any(1) for t in ([probe.move(trial)], trial.weights))
    verdicts[~(moves & matters)] = Verdict.UNDEFINED
    errors = torch.stack([judgement.error for _, judgement in trials])
    errors = errors.where(cast == verdicts, torch.nan).nanmedian(0).values.nan_to_num(0, torch.inf)
    return Ballot(verdicts, errors, probe, trials)


def _worst(verdicts: Tensor, errors: Tensor) -> int:
    wrong = verdicts == Verdict.WRONG
    return int(errors.where(wrong if wrong.any() else verdicts <= Verdict.KINK, -1).argmax())


def _locate(ballot: Ballot, worst: int) -> tuple[tuple | None, tuple | None, Focus]:
    """The sample and the entry that account for most of a fault, and a focus on them alone."""
    probe = ballot.probe
    trial, judgement = max(
        (pair for pair in ballot.trials if pair[1].verdict[worst] == Verdict.WRONG),
        key=lambda pair: float(pair[1].error[worst]),
    )
    step = float(STEPS[judgement.step[worst]])

    def miss(part: Trial) -> float:
        ahead, behind = (probe.by_sample(probe.change(part, h))[worst] for h in (step, -step))
        claimed = probe.terms(probe.gradient(part.weights), probe.move(part))[worst].sum()
        return float((ahead - behind).sum() / (2 * step) - claimed)

    shape, batch = probe.value.shape[probe.axes :], probe.value.shape[: probe.axes]
    sample, narrow = _place(worst, batch), _only_entries(torch.tensor(True))
    leading = {output.shape[: probe.base.subject.batch_axes] for output in probe.base.outputs}
    if not batch and len(leading) == 1 and (batch := leading.pop()):  # a shared input
        index = _bisect(batch, lambda mask: miss(_only_samples(mask)(trial)))
        sample, narrow = _place(index, batch), _only_samples(_mask(batch, index, index + 1))
    index = _bisect(shape, lambda mask: miss(_only_entries(mask)(narrow(trial))))
    single = _only_entries(_mask(shape, index, index + 1))
    return sample, _place(index, shape), lambda trial: single(narrow(trial))


def _bisect(shape: torch.Size, miss: Callable[[Tensor], float]) -> int:
    """Follow the larger miss through ever smaller halves of the entries; NaN is the largest."""
    low, high = 0, shape.numel()
    while high - low > 1:
        middle = (low + high) // 2
        left, right = (abs(miss(_mask(shape, *ends))) for ends in ((low, middle), (middle, high)))
        low, high = (low, middle) if left >= right or math.isnan(left) else (middle, high)
    return low


def _mask(shape: torch.Size, low: int, high: int) -> Tensor:
    index = torch.arange(shape.numel()).reshape(shape)
    return (index >= low) & (index < high)


def _only_entries(mask: Tensor) -> Focus:
    return lambda trial: trial._replace(chosen=mask)


def _only_samples(mask: Tensor) -> Focus:
    def keep(weight: Tensor) -> Tensor:
        return weight * mask.reshape(mask.shape + (1,) * (weight.ndim - mask.ndim))

    return lambda trial: trial._replace(weights=[keep(weight) for weight in trial.weights])


def _place(index: int, shape: torch.Size) -> tuple[int, ...] | None:
    return tuple(int(i) for i in np.unravel_index(index, shape)) if shape else None
