"""The deep declarative node: tensors in, a checked local minimum out."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from math import inf, nan
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from optlayers._support.batches import norm_inf
from optlayers.declarative.gradient import attach, without_nans
from optlayers.declarative.optimality import x_scale
from optlayers.declarative.problem import Function, Functions, SmoothProblem, widen
from optlayers.declarative.search import Found, search
from optlayers.errors import (
    GradientWarning,
    check_on_failure,
    describe_failures,
    name_samples,
    raise_or_warn,
    warn,
)
from optlayers.solution import Solution, Status

_PENALTY = 10.0  # the first penalty of a search from `start`
_PENALTY_NEAR = 1e5  # and of one that only refines the answer of the user's solver
_NEAR = 1e-3  # how far that answer may lie from the minimum, as a fraction of max(‖x‖∞, 1)

_REASONS = {
    Status.INVALID: "the start, or a function or its gradient there, is NaN or infinite",
    Status.UNCONVERGED: "no local minimum was found; the problem may be infeasible or unbounded, "
    "or need another start or more iterations",
}
_OWN_SOLVER_REASON = {Status.UNCONVERGED: "the answer of `solver` is not near a local minimum"}


class DeclarativeLayer(torch.nn.Module):
    """A smooth problem, convex or not, as a differentiable function of its parameters.

    Each function takes `(x, *parameters)`, with x of shape (..., n), and must treat the samples
    independently. A function that is a `torch.nn.Module` becomes a submodule, and is trained.

    Args:
        objective: Returns the value to minimize, of shape (...).
        equality: Returns (..., k), to be zero.
        inequality: Returns (..., k), to be at most zero.
        solver: Your own method, `solver(start, *parameters) -> x`, in place of the built-in one.
            Its answer is refined and checked; one that is not near a local minimum fails.
        tolerance: The largest relative residual of the optimality conditions.
        max_iterations: The most Newton steps for a sample.
        on_failure: For a sample without a solution, "raise" a `SolveError`, or "mask" it with
            zeros and a zero gradient, and warn.
    """

    def __init__(
        self,
        objective: Function,
        equality: Function | None = None,
        inequality: Function | None = None,
        *,
        solver: Callable[..., Any] | None = None,
        tolerance: float = 1e-8,
        max_iterations: int = 500,
        on_failure: Literal["raise", "mask"] = "raise",
    ) -> None:
        super().__init__()
        optional = (equality, inequality, solver)
        if not callable(objective) or not all(f is None or callable(f) for f in optional):
            raise TypeError("objective, equality, inequality and solver must each be one function.")
        if not (0 < tolerance < 1 and max_iterations >= 1):
            raise ValueError("tolerance must lie in (0, 1), and max_iterations be at least 1.")
        check_on_failure(on_failure)
        self.objective, self.equality, self.inequality = objective, equality, inequality
        self.solver, self.on_failure = solver, on_failure
        self.tolerance, self.max_iterations = tolerance, max_iterations

    def forward(self, start: Tensor, *parameters: Any) -> tuple[Tensor, ...]:
        """Find a local minimum from `start`, of shape (..., n), and return `(x,)`.

        Raises:
            SolveError: If a sample has no solution, unless failures are masked.
        """
        solution = self.solve(start, *parameters)
        if (failed := solution.status != Status.OPTIMAL).any():
            reasons = _REASONS if self.solver is None else _REASONS | _OWN_SOLVER_REASON
            message = describe_failures(solution.status, failed, reasons)
            raise_or_warn(message, failed, self.on_failure == "mask", lambda: _detached(solution))
        return solution.variables

    def solve(self, start: Tensor, *parameters: Any) -> Solution:
        """As a call, but with the value and the residuals. It reports failures by status alone.

        A local method proves nothing of the whole problem: no sample is `INFEASIBLE` or
        `UNBOUNDED`, and `dual_bound` is -inf. `gap` is the relative complementarity.
        """
        start = torch.as_tensor(start)
        inputs = [torch.tensor(p) if isinstance(p, np.ndarray) else p for p in parameters]
        if start.ndim == 0 or start.shape[-1] == 0 or start.is_complex():
            raise ValueError(f"start must be real, of shape (..., n); got {tuple(start.shape)}.")
        if torch.is_inference_mode_enabled():  # the search itself needs autograd
            with torch.inference_mode(False), torch.no_grad():
                return self.solve(start.clone(), *map(_copy, inputs))

        guess = self._guess(start, inputs).double()
        functions = Functions(self.objective, self.equality, self.inequality)
        problem = SmoothProblem(functions, widen(inputs), guess)
        found, status = self._search(problem, guess.reshape(-1, guess.shape[-1]))
        x, value = _differentiable(problem, found, start.shape[:-1])
        filler, dtype = 0 if self.on_failure == "mask" else nan, _dtype([start, *inputs])
        x = x.where(found.optimal[:, None], filler).to(dtype).reshape(start.shape)
        value = value.where(found.optimal, filler).to(dtype)
        info = torch.full_like(value, -inf), status, found.iterations, *found.residuals.T
        fields: list[Any] = [part.reshape(start.shape[:-1]) for part in (value, *info)]
        return Solution((x,), *fields)

    def _guess(self, start: Tensor, inputs: Sequence[Any]) -> Tensor:
        if self.solver is None:
            return start.detach()
        with torch.enable_grad():  # it may well run a torch optimizer
            answer = self.solver(_copy(start), *map(_copy, inputs))
        answer = torch.as_tensor(answer, device=start.device).detach()
        if answer.shape != start.shape:
            shapes = f"{tuple(answer.shape)}, but start has shape {tuple(start.shape)}"
            raise ValueError(f"solver returned shape {shapes}.")
        return answer

    @torch.no_grad()
    def _search(self, problem: SmoothProblem, guess: Tensor) -> tuple[Found, Tensor]:
        """Each sample's minimum, or its guess where there is none, and its status."""
        f, c = problem.evaluate(guess)
        gradient, _ = problem.conditions(guess, torch.zeros_like(c))
        valid = torch.cat([guess, f[:, None], c, gradient], 1).isfinite().all(1)
        penalty = _PENALTY if self.solver is None else _PENALTY_NEAR
        found = search(problem, guess, valid, penalty, self.tolerance, self.max_iterations)
        x, y, optimal, *info = (part.detach() for part in found)
        if self.solver is not None:
            optimal = optimal & (norm_inf(x - guess) <= _NEAR * x_scale(x))[:, 0]
        status = torch.where(valid, Status.UNCONVERGED, Status.INVALID)
        # Failed samples are still evaluated, so they need a point where the functions are finite.
        spare = guess.where(valid[:, None], x[optimal][:1] if optimal.any() else guess)
        x, y = x.where(optimal[:, None], spare), y.where(optimal[:, None], 0)
        return Found(x, y, optimal, *info), status.where(~optimal, Status.OPTIMAL)


def _differentiable(
    problem: SmoothProblem, found: Found, batch_shape: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """x and the objective's value, as functions of the parameters."""
    x, y, optimal = found.x, found.y, found.optimal
    if not optimal.all():
        problem = without_nans(problem, x, y, optimal)
    x, isolated = attach(problem, x, y, optimal)
    if x.requires_grad and (loose := optimal & ~isolated).any():
        message = (
            f"The minimum of {name_samples(loose, batch_shape)} is flat in some direction, so its "
            "derivative is not defined. Add a small quadratic term to the objective."
        )
        warn(GradientWarning, message, loose)
    return x, problem.evaluate(x)[0]


def _copy(value: Any) -> Any:
    return value.detach().clone() if isinstance(value, Tensor) else value


def _detached(solution: Solution) -> Solution:
    (x,) = solution.variables
    return replace(solution, variables=(x.detach(),), value=solution.value.detach())


def _dtype(values: Sequence[Any]) -> torch.dtype:
    dtypes = [v.dtype for v in values if isinstance(v, Tensor) and v.is_floating_point()]
    return reduce(torch.promote_types, dtypes or [torch.get_default_dtype()])
