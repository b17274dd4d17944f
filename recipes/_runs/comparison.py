"""Scores each method on the same test samples, and says which differences are real."""

import time
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..examples import Batch, count
from ..recipe import Policy, Recipe

SIGNIFICANT = 2  # paired standard errors
FEWEST = 5  # test samples, for a standard error to mean anything
NAMED = 3  # of the methods that are beaten, the strongest
ROUNDING = 1e-7  # A smaller difference is the solver's, however steady it is.


@dataclass(frozen=True)
class Outcome:
    decisions: Tensor
    score: float  # as the recipe reports it
    error: float  # the standard error of that
    lead: float  # by how much `learned` is better
    paired_error: float  # the standard error of the lead
    milliseconds: float  # of CPU time for one decision, in a batch
    faults: dict[str, float]  # the share of the samples that have each of the recipe's faults

    @property
    def ties(self) -> bool:
        return abs(self.lead) <= max(SIGNIFICANT * self.paired_error, ROUNDING)


def compare(model: Recipe, rivals: dict[str, Policy], test: Batch) -> dict[str, Outcome]:
    outcomes, ours = {}, None
    policies: dict[str, Policy] = {"learned": model, **rivals}
    for name, policy in policies.items():
        start = time.process_time()
        decisions = model.decide(policy, test)
        milliseconds = 1000 * (time.process_time() - start) / count(test)
        score, shares = _score(model, model.score(decisions, test))
        ours = ours or (score, shares)
        outcomes[name] = Outcome(
            decisions,
            score,
            _standard_error(shares),
            (ours[0] - score) if model.higher_is_better else (score - ours[0]),
            _standard_error(shares - ours[1]),
            milliseconds,
            {k: float(v.double().mean()) for k, v in model.faults(decisions, test).items()},
        )
    return outcomes


def verdict(model: Recipe, outcomes: dict[str, Outcome]) -> str:
    """What the layer brought, and what it did not. A method with faults is named for those."""
    rivals = {name: o for name, o in outcomes.items() if name != "learned"}
    faulty = {name: f for name, o in rivals.items() for f, share in o.faults.items() if share}
    fair = {name: o for name, o in rivals.items() if name not in faulty}
    beaten = [name for name, o in fair.items() if o.lead > 0 and not o.ties]
    tied = [name for name, o in fair.items() if o.ties]
    ahead = [name for name in fair if name not in beaten + tied]
    beaten.sort(key=lambda name: fair[name].lead)
    if len(beaten) > NAMED + 1:
        beaten[NAMED:] = [f"{len(beaten) - NAMED} weaker methods"]
    result = f"a lead over {_and(beaten)}" if beaten else "no lead"
    limits = [f"only ties with {_and(tied)}"] if tied else []
    limits += [f"is behind {_and(ahead)}"] if ahead else []
    result += (
        f"; {'it' if model.improved else 'the model'} {', and '.join(limits)}." if limits else "."
    )
    if not rivals or len(outcomes["learned"].decisions) < FEWEST:
        return "There are too few rivals or test samples for a comparison."
    unlike = f", unlike {_and(faulty)}" if faulty else ""
    guarantee = f"The layer gives {model.guarantee}{unlike}. " if model.guarantee else ""
    if not model.improved:  # Any lead is then that of the first fit.
        return f"{guarantee}Training did not improve on the first weights, which have {result}"
    return f"{guarantee}Learning through the layer brought {result}"


def _score(model: Recipe, samples: Tensor) -> tuple[float, Tensor]:
    """The reported score, and each sample's part in it to first order (the delta method)."""
    mean = samples.mean().requires_grad_()
    reported = model.reported(mean)
    (slope,) = torch.autograd.grad(reported, mean)
    return reported.item(), slope * samples


def _standard_error(values: Tensor) -> float:
    return float(values.std(correction=0)) / len(values) ** 0.5


def _and(names: Iterable[str]) -> str:
    *rest, last = (name.replace("_", " ") for name in names)
    return f"{', '.join(rest)} and {last}" if rest else last
