"""`CvxpyLayer`, a stand-in for the class of that name in `cvxpylayers.torch`."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import torch
from torch import Tensor

from optlayers._canon.parameters import SLACK, BrokenAttribute
from optlayers.compat.errors import SolverError
from optlayers.compat.lpgd import LPGD, MODES, Perturbation
from optlayers.errors import SolveError
from optlayers.layer import ConvexLayer
from optlayers.settings import NAMED, Settings

__all__ = ["CvxpyLayer"]

_TOLERANCES = (
    *("eps", "eps_abs", "eps_rel"),  # SCS
    *("tol_gap_abs", "tol_gap_rel", "tol_feas"),  # Clarabel and Moreau
    *("abstol", "reltol", "feastol"),  # ECOS
)
_ITERATION_LIMITS = ("max_iters", "max_iter")
_TIME_LIMITS = ("time_limit_secs", "time_limit")
_METHODS = ("solve_method", "solver")
_INTERIOR_POINT = {"CLARABEL", "CUCLARABEL", "ECOS", "MOREAU"}

_FINEST = 1e-10  # a smaller tolerance is a way to say "as well as you can"
_REMEMBERED = 8  # sets of solver arguments whose backends are kept


class _Choice(NamedTuple):
    settings: Settings
    perturbation: Perturbation | None
    checks_attributes: bool = True


def _flattened(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Solver arguments with Moreau's nested `ipm_settings`, a dict or an object, among them."""
    flat = dict(arguments)
    nested = flat.pop("ipm_settings", None) or {}
    if not isinstance(nested, Mapping):
        nested = {name: getattr(nested, name) for name in _TOLERANCES if hasattr(nested, name)}
    return {**nested, **flat}


def _choose(solver: str, arguments: dict[str, Any]) -> _Choice:
    def given(names: Sequence[str]) -> list[Any]:
        return [arguments[name] for name in names if arguments.get(name) is not None]

    changes: dict[str, Any] = {}
    # Zero switches one of SCS's two tolerances off, and its time limit too.
    if tolerances := [tolerance for tolerance in given(_TOLERANCES) if tolerance != 0]:
        finest = min(tolerances)
        changes["tolerance"] = _FINEST if 0 < finest < _FINEST else finest
    if seconds := [limit for limit in given(_TIME_LIMITS) if limit not in (0, math.inf)]:
        changes["time_limit"] = min(seconds)
    if limits := given(_ITERATION_LIMITS):
        names = {str(name).upper() for name in (solver, *given(_METHODS))}
        # An interior-point method takes tens of iterations where ours takes thousands of steps.
        power = 3 if names & _INTERIOR_POINT or "max_iter" in arguments else 1
        changes.update(max_iterations=min(int(min(limits)) ** power, 2**52), fallback=False)
    mode, perturbation = arguments.get("mode"), None
    if mode in MODES:
        perturbation = Perturbation.of(mode, arguments.get("derivative_kwargs") or {})
    return _Choice(replace(NAMED["auto"], **changes), perturbation)


def _from_upper_triangle(matrix: Tensor) -> Tensor:
    """What CVXPYLayers makes of a matrix that should be symmetric, unless it nearly is."""
    if matrix.is_complex() or (matrix - matrix.mT).abs().max() <= SLACK * matrix.abs().max():
        return matrix
    return matrix.triu() + matrix.triu(1).mT


def _twin(layer: ConvexLayer, choice: _Choice) -> ConvexLayer:
    """As in CVXPYLayers, a sample that does not converge gives its iterate and a warning."""
    settings, perturbation, checks = choice
    surrogate = perturbation and LPGD(layer._program.pattern, settings, perturbation)
    return layer._with_backend(
        settings, True, surrogate=surrogate, checks_attributes=checks, returns_double=True
    )


class CvxpyLayer(torch.nn.Module):
    """A `ConvexLayer` with the constructor, call, shape rules and errors of CVXPYLayers 1.2.

    As there, the outputs are float64 whatever the inputs are.

    Args:
        problem: A convex CVXPY problem.
        parameters: All of its parameters, in the order of the inputs.
        variables: Variables or dual variables, in the order of the outputs.
        solver: A solver's name. It tells how to read `solver_args`; the solver is always ours.
        gp: Whether the problem is a geometric program.
        verbose: Has no effect but a warning.
        canon_backend: Has no effect.
        solver_args: Tolerances and limits, under the names of SCS, Clarabel, ECOS or Moreau,
            and diffcp's `mode="lpgd"` with its `derivative_kwargs`.
    """

    _last: tuple[dict[str, Any], _Choice] | None = None

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        solver: Any = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        for name, listed in (("parameters", parameters), ("variables", variables)):
            if not isinstance(listed, list | tuple):
                raise ValueError(f"`{name}` must be a list or tuple, not {type(listed).__name__}.")
        self._solver = solver.upper() if isinstance(solver, str) else cp.DIFFCP
        if self._solver not in (*cp.settings.SOLVERS, cp.DIFFCP):
            raise SolverError(f"CVXPY knows no solver named {solver!r}.")
        self._arguments = {"verbose": verbose, **_flattened(solver_args or {})}
        self._warned: set[str] = set()
        self._twins: dict[_Choice, ConvexLayer] = {}
        if solver is not None and not isinstance(solver, str):
            self._warn_once([f"solver={type(solver).__name__}"])
        choice = self._read(self._arguments)
        layer = ConvexLayer(problem, parameters, variables, backend=choice.settings, gp=gp)
        self._layer = _twin(layer, choice)

    def forward(
        self, *params: Tensor, solver_args: dict[str, Any] | None = None, warm_start: bool = False
    ) -> tuple[Tensor, ...]:
        """Solve for one tensor a parameter, each with its parameter's shape or a batch axis too.

        Args:
            *params: The values. Those with a batch axis must agree on its size.
            solver_args: Replace the constructor's arguments of the same names, for this call.
            warm_start: Whether to start from the last solution found with the same arguments.
        """
        self._check_shapes(params)
        try:
            return self._solve(params, solver_args or {}, bool(warm_start))
        except SolveError as error:
            # Its last line is advice on options that this class does not have.
            raise SolverError(str(error).rpartition("\n")[0], error.solution) from None

    def _solve(
        self, values: Sequence[Tensor], solver_args: dict[str, Any], warm_start: bool
    ) -> Any:
        layer = self._layer_for(solver_args) if solver_args else self._layer
        try:
            return layer(*values, warm_start=warm_start)
        except BrokenAttribute as error:
            if (key := f"parameter {error.parameter}") not in self._warned:
                self._warned.add(key)
                message = f"{error} It is solved as given, and may no longer be a convex problem."
                warnings.warn(message, stacklevel=2)
        pairs = zip(values, layer._program.parameters, strict=True)
        values = [_from_upper_triangle(v) if slot.is_mirrored else v for v, slot in pairs]
        return self._layer_for(solver_args, checks_attributes=False)(*values, warm_start=warm_start)

    def _check_shapes(self, params: Sequence[Tensor]) -> None:
        slots = self._layer._program.parameters
        if len(params) != len(slots):
            raise ValueError(
                f"A tensor must be provided for each of the {len(slots)} parameters, "
                f"but the call has {len(params)}."
            )
        sizes = []
        for value, slot in zip(params, slots, strict=True):
            if not isinstance(value, Tensor):  # the type of error that CVXPYLayers ends in
                raise AttributeError(f"Parameter '{slot.name}' takes a tensor, not {type(value)}.")
            if value.shape == slot.shape:
                continue
            if value.shape[1:] != slot.shape:
                fault = "shape" if value.ndim - len(slot.shape) in (0, 1) else "dimensionality"
                raise ValueError(
                    f"Invalid parameter {fault}: '{slot.name}' takes shape {slot.shape}, with at "
                    f"most one batch axis before it, but its input has shape {tuple(value.shape)}."
                )
            sizes.append(value.shape[0])
        if any(size != sizes[0] for size in sizes):
            raise ValueError(f"Inconsistent batch sizes: the batched inputs have {sizes} samples.")

    def _layer_for(
        self, solver_args: dict[str, Any], checks_attributes: bool = True
    ) -> ConvexLayer:
        choice = self._choice_for(solver_args)
        choice = choice._replace(checks_attributes=checks_attributes)
        layer = self._twins.get(choice)
        if layer is None:
            layer = _twin(self._layer, choice)
            # Replaced whole, so that threads need no lock.
            self._twins = dict([*self._twins.items(), (choice, layer)][-_REMEMBERED:])
        return layer

    def _choice_for(self, solver_args: dict[str, Any]) -> _Choice:
        """A loop passes the same arguments each time, and reading them takes a tenth of a call."""
        is_plain = all(type(value) in (str, int, float, bool) for value in solver_args.values())
        if is_plain and (last := self._last) and last[0] == solver_args:
            return last[1]
        choice = self._read({**self._arguments, **_flattened(solver_args)})
        if is_plain:
            self._last = dict(solver_args), choice
        return choice

    def _read(self, arguments: dict[str, Any]) -> _Choice:
        known: tuple[str, ...] = (*_TOLERANCES, *_ITERATION_LIMITS, *_TIME_LIMITS, *_METHODS)
        if arguments.get("mode") in MODES:
            known += ("mode", "derivative_kwargs")
        quiet = () if arguments["verbose"] else ("verbose",)
        self._warn_once([name for name in arguments if name not in (*known, *quiet)])
        return _choose(self._solver, arguments)

    def _warn_once(self, names: list[str]) -> None:
        if new := [name for name in names if name not in self._warned]:
            self._warned.update(new)
            message = f"These solver arguments have no meaning in optlayers: {', '.join(new)}."
            warnings.warn(message, stacklevel=4)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_twins": {}, "_last": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._layer = _twin(self._layer, _choose(self._solver, self._arguments))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # A checkpoint made with CVXPYLayers holds its compiled problem, and nothing learned.
        theirs = {prefix + name for name in ("P", "q", "A")}
        ours = {key: value for key, value in state_dict.items() if key not in theirs}
        super()._load_from_state_dict(ours, prefix, *rest)
