"""Derivatives of a local minimum, by the implicit function theorem."""

from typing import Any

import torch
from torch import Tensor

from optlayers.declarative.optimality import invert_kkt, times
from optlayers.declarative.problem import SmoothProblem


def attach(problem: SmoothProblem, x: Tensor, y: Tensor, optimal: Tensor) -> tuple[Tensor, Tensor]:
    """x with the derivatives of the solution map, and whether the KKT equations determine them.

    A step z ← z - K⁻¹F(z) from a root of the KKT equations F does not move, but makes one more
    derivative of z exact. Being plain torch, it serves whatever tensor the functions depend on,
    passed or held, in either mode of differentiation.
    """
    active, n = problem.is_equality | (y > 0), x.shape[1]
    with torch.no_grad():
        inverse, isolated = invert_kkt(problem.expand(x, y), active)
    root = point = torch.cat([x, y], 1)
    for _ in range(2):
        gradient, c = problem.conditions(point[:, :n], point[:, n:])
        equations = torch.cat([gradient, c * active], 1)
        change = torch.where(optimal[:, None], equations - equations.detach(), 0)
        point = point - times(inverse.detach(), change)
    # This term and its first two derivatives are zero. Its third is NaN, where ours would be wrong.
    return (point + (point - root) ** 2.5)[:, :n], isolated


def without_nans(problem: SmoothProblem, x: Tensor, y: Tensor, optimal: Tensor) -> SmoothProblem:
    """The problem with finite parameters, unless that changes it for an optimal sample.

    A failed sample gets a zero cotangent, but 0 · NaN would spoil a shared parameter's gradient.
    """

    def finite(value: Any) -> Any:
        floating = isinstance(value, Tensor) and value.is_floating_point()
        return value.nan_to_num(1, 1e30, -1e30) if floating else value

    parameters = [finite(value) for value in problem.parameters]
    patched = SmoothProblem(problem.functions, parameters, x.reshape(problem.shape))
    before, after = (torch.cat(each.conditions(x, y), 1)[optimal] for each in (problem, patched))
    return patched if before.equal(after) else problem
