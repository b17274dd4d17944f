"""What finite differences at a ladder of steps say about a claimed slope.

A long step feels curvature and kinks, and a short one noise, and neither is known beforehand. So
a claim passes if any step agrees with it, and is called wrong only where neighbouring steps agree
with each other, from both sides, far better than they do with the claim.
"""

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

RATIO = 4.0
STEPS = RATIO ** -torch.arange(3, 15, dtype=torch.float64)  # as fractions of the input's size
CONVICTION = 5  # how many times its own uncertainty a finite difference must miss the claim by
BEND = 0.05  # one-sided slopes that differ by more than this fraction may straddle a kink


class Verdict(IntEnum):
    """What became of a sample. Those up to `KINK` count as checked."""

    OK = 0
    ZERO = 1
    KINK = 2
    NOT_UNIQUE = 3
    UNRESOLVED = 4
    UNDEFINED = 5
    WRONG = 6


class Claim(NamedTuple):
    """Autograd's slope of w'f along a direction, and the sizes to judge it by; each (samples,)."""

    slope: Tensor
    spread: Tensor  # the size of the terms that the slope sums, which may cancel
    size: Tensor  # of the weighted outputs
    noise: Tensor  # how far one evaluation of w'f may be off
    negligible: Tensor  # a slope that rounding or the solver's tolerance could make of zero

    @property
    def is_zero(self) -> Tensor:
        return self.spread <= self.negligible


class Slopes(NamedTuple):
    """One-sided slopes of the weighted outputs, (steps, samples, outputs); NaN if not known."""

    ahead: Tensor
    behind: Tensor
    claim: Claim

    @property
    def central(self) -> Tensor:
        return (self.ahead + self.behind) / 2

    @property
    def miss(self) -> Tensor:
        return (self.central.sum(-1) - self.claim.slope).abs()

    @property
    def scale(self) -> Tensor:
        return torch.maximum(self.central.norm(dim=-1), self.claim.spread)

    @property
    def blur(self) -> Tensor:
        return self.claim.noise / STEPS[:, None]

    @property
    def errors(self) -> Tensor:
        """The relative error at each step, (steps, samples)."""
        return self.miss / self.scale.clamp(min=torch.finfo(torch.float64).tiny)


class Judgement(NamedTuple):
    """For each sample: a verdict, and the relative error at the step (an index) it rests on."""

    verdict: Tensor
    error: Tensor
    step: Tensor


def _agrees(slopes: Slopes, tolerance: float) -> Tensor:
    bend = (slopes.ahead - slopes.behind).norm(dim=-1)
    close = slopes.miss <= tolerance * slopes.scale + slopes.claim.negligible
    return close & (bend <= BEND * slopes.scale) & ~slopes.claim.is_zero


def _vanishes(slopes: Slopes, tolerance: float) -> Tensor:
    claim, moves = slopes.claim, torch.maximum(slopes.ahead.abs(), slopes.behind.abs()).amax(-1)
    still = (moves <= slopes.blur + claim.negligible) & claim.is_zero
    return still & (slopes.blur <= tolerance * claim.size)


def is_settled(slopes: Slopes, tolerance: float) -> bool:
    """Whether the steps taken so far already clear every sample."""
    cleared = (_agrees(slopes, tolerance) | _vanishes(slopes, tolerance)).any(0)
    return bool((cleared | ~slopes.claim.slope.isfinite()).all())


def judge(slopes: Slopes, tolerance: float, suspicion: float) -> Judgement:
    """Pass a claim within `tolerance`, unless it is clearly off by more than `suspicion`."""
    claim, central = slopes.claim, slopes.central
    # Each pair of neighbouring steps speaks for the shorter one.
    scale, miss, blur = slopes.scale[1:], slopes.miss[1:], slopes.blur[1:]
    length = central[1:].norm(dim=-1)
    drift = torch.maximum((central[:-1] - central[1:]).norm(dim=-1), blur)
    bend = slopes.ahead - slopes.behind
    corner = ((RATIO * bend[1:] - bend[:-1]) / (RATIO - 1)).norm(dim=-1)  # the bend at step zero
    doubt = torch.maximum(drift, corner).nan_to_num(torch.inf, torch.inf)
    # Outputs that are zero at the point take their size from the longest step.
    size = torch.maximum(claim.size, STEPS[0] * slopes.ahead[0].norm(dim=-1).nan_to_num(0))
    flat = (length <= 3 * doubt) & (doubt <= tolerance * size)

    clear = miss > CONVICTION * doubt + suspicion * scale + claim.negligible
    clear &= (CONVICTION * doubt <= length) | flat
    witness = doubt.where(clear, torch.inf).argmin(0, keepdim=True)
    defends = (miss <= 2 * doubt + suspicion * scale) & (3 * doubt < miss.gather(0, witness))
    wrong = clear.any(0) & ~defends.any(0) & ~_agrees(slopes, suspicion).any(0)

    roughly = (miss <= tolerance * scale + 2 * doubt) & (doubt < 3 * tolerance * scale)
    roughly &= ~claim.is_zero
    zero = flat & (claim.spread <= 3 * doubt + claim.negligible)
    # Across a jump the change is the same for step after step, so the slope grows as they shrink.
    jump = (RATIO * central[:-1] - central[1:]).norm(dim=-1) < length / 4
    jump = jump[:-1] & jump[1:] & (length > 100 * blur)[1:]
    # A jump that a shorter step stays clear of lies near the point, and not at it.
    beside = jump.any(0) & _vanishes(slopes, BEND)
    kink = (corner > CONVICTION * drift) & (corner > tolerance * scale)

    verdict = torch.full_like(claim.slope, Verdict.UNRESOLVED, dtype=torch.long)
    for found, name in (  # each overrules those before it
        (kink, Verdict.KINK),
        (jump, Verdict.NOT_UNIQUE),
        (zero, Verdict.ZERO),
        (roughly, Verdict.OK),
        (_vanishes(slopes, tolerance) | beside, Verdict.ZERO),
        (_agrees(slopes, tolerance), Verdict.OK),
    ):
        verdict[found.any(0)] = name
    verdict[wrong | ~claim.slope.isfinite()] = Verdict.WRONG
    errors = slopes.errors.nan_to_num(torch.inf, torch.inf)
    step = torch.where(wrong, witness[0] + 1, errors.argmin(0))
    error = errors.gather(0, step[None])[0].where(verdict != Verdict.ZERO, 0)
    return Judgement(verdict, error, step)
