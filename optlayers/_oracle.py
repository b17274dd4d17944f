"""A layer or a function, as what the decision losses need: minimize c'x + rest over flat costs."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from optlayers.layer import ConvexLayer
from optlayers.solution import Status

Solver = Callable[..., Any]


class Decisions(NamedTuple):
    """x, of shape (..., n), and the rest of the objective, of shape (...), if it is known."""

    x: Tensor
    rest: Tensor | None

    def at(self, index: int | slice) -> "Decisions":
        return Decisions(self.x[index], None if self.rest is None else self.rest[index])


class _Cost(NamedTuple):
    """How a parameter enters a problem. `slope` is -1 where it stands negated in the objective."""

    is_linear: bool
    slope: float


class Oracle:
    """A solver with the further inputs of one call. It is never differentiated.

    Attributes:
        sign: -1 if the user's costs are gains. `costs` applies it, so that all losses minimize.
    """

    def __init__(self, solver: Solver, further: Sequence[Any], named: dict[str, Any]) -> None:
        self._solver, self._further, self._named = solver, further, named
        self._layer: ConvexLayer | None = None  # unless the solver's one output is x
        self._shape: tuple[int, ...] | None = None
        self.sign = 1.0
        layer = getattr(solver, "_layer", solver)  # that of a `CvxpyLayer`
        if isinstance(layer, ConvexLayer):
            self._read(layer)
        elif further or named:
            raise TypeError("further inputs need a ConvexLayer; a function gets the costs alone")

    def _read(self, layer: ConvexLayer) -> None:
        (problem, parameters, outputs, _), costs = layer._definition, _costs(layer)
        free = [i for i, p in enumerate(parameters) if p.name() not in self._named]
        linear = [i for i in free if costs[i].is_linear]
        alike = len(parameters) == len(outputs) == 1 and parameters[0].shape == outputs[0].shape
        is_bare = alike and not (self._further or self._named)
        if not (is_bare and (len(problem.variables()) == 1 or not linear)):
            if not linear:
                raise ValueError(
                    "the layer has no parameter for the costs: one that is in no constraint, "
                    "that the objective is linear in, and that is not given by name"
                )
            self._layer = layer
        self._place = linear[0] if linear else 0
        self._shape, self._slope = parameters[self._place].shape, costs[self._place].slope
        self._sense = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        self.sign = self._sense * self._slope

    def flat(self, value: Tensor) -> Tensor:
        """Costs or decisions in the user's shape, as (..., n)."""
        if self._shape is None:
            return value
        axes = value.ndim - len(self._shape)
        if axes < 0 or value.shape[axes:] != self._shape:
            raise ValueError(
                f"the layer's costs have shape {self._shape}, and {tuple(value.shape)} does not "
                "end in that"
            )
        return value.reshape(*value.shape[:axes], math.prod(self._shape))

    def costs(self, value: Tensor) -> Tensor:
        return self.flat(value) if self.sign > 0 else -self.flat(value)

    @torch.no_grad()
    def minimize(self, costs: Tensor) -> Decisions:
        """The decisions for flat costs, in one call of the solver."""
        if not costs.is_floating_point():
            costs = costs.to(torch.get_default_dtype())
        if not costs.isfinite().all():
            raise ValueError("the costs hold NaN or infinite entries")
        # A copy, because a combinatorial solver may well use its argument as scratch space.
        given = self.sign * costs.detach()
        if self._layer is None:
            return Decisions(self._call(given), None)
        x, value = self._differentiate(self._layer, given)
        rest = self._sense * value - (costs.double() * x).sum(-1)
        return Decisions(x.to(costs.dtype), rest.to(costs.dtype))

    def _call(self, costs: Tensor) -> Tensor:
        shape = costs.shape[-1:] if self._shape is None else self._shape
        rows = costs.reshape(-1, *shape)
        answer = self._solver(rows)
        if isinstance(answer, tuple):
            if len(answer) != 1:
                raise ValueError(
                    f"the solver must return the decisions alone, not {len(answer)} values"
                )
            (answer,) = answer
        decisions = torch.as_tensor(answer, dtype=costs.dtype, device=costs.device)
        if decisions.shape != rows.shape:
            raise ValueError(
                f"the solver returned shape {tuple(decisions.shape)} for costs of shape "
                f"{tuple(rows.shape)}: it must return one decision for each cost"
            )
        return decisions.reshape(costs.shape)

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _differentiate(self, layer: ConvexLayer, costs: Tensor) -> tuple[Tensor, Tensor]:
        """What the costs multiply, which is the optimal value's gradient, and that value."""
        leaf = costs.to(torch.float64, copy=True).requires_grad_()
        shaped = leaf.reshape(*leaf.shape[:-1], *layer._program.parameters[self._place].shape)
        inputs = self._in_order(layer, shaped)
        solution = layer.solve(*inputs)
        if solution.value.shape != costs.shape[:-1]:
            raise ValueError("the further inputs have batch axes that the predicted costs lack")
        if (solution.status != Status.OPTIMAL).any():
            with torch.no_grad():
                layer(*inputs)  # raises or warns, as the layer was told to
        (slope,) = torch.autograd.grad(solution.value.sum(), leaf)
        return self._slope * slope, solution.value.detach()

    def _in_order(self, layer: ConvexLayer, costs: Tensor) -> list[Any]:
        names = [slot.name for slot in layer._program.parameters]
        given = {i: self._named[name] for i, name in enumerate(names) if name in self._named}
        rest = [i for i in range(len(names)) if i not in given and i != self._place]
        if len(rest) != len(self._further) or len(given) != len(self._named):
            others = ", ".join(names[: self._place] + names[self._place + 1 :])
            raise TypeError(
                f"beside the costs '{names[self._place]}', the layer takes ({others}), but the "
                f"call has {len(self._further)} by position and {list(self._named)} by name"
            )
        given.update(zip(rest, self._further, strict=True))
        fixed = {i: v.detach().clone() if isinstance(v, Tensor) else v for i, v in given.items()}
        return [fixed.get(i, costs) for i in range(len(names))]


_known: WeakKeyDictionary[ConvexLayer, list[_Cost]] = WeakKeyDictionary()


def _costs(layer: ConvexLayer) -> list[_Cost]:
    if layer not in _known:
        problem, parameters, _, gp = layer._definition
        bounds = [
            b for v in problem.variables() for b in v.bounds or () if isinstance(b, cp.Expression)
        ]
        bound = {id(p) for part in (*problem.constraints, *bounds) for p in part.parameters()}
        _known[layer] = [
            _Cost(False, 1.0) if gp or id(p) in bound else _cost(problem.objective.expr, p)
            for p in parameters
        ]
    return _known[layer]


def _cost(objective: cp.Expression, parameter: cp.Parameter) -> _Cost:
    """Look at the objective as a function of one parameter, with all else held at one."""
    leaves = [*objective.variables(), *objective.parameters()]
    held: dict[int, Any] = {id(leaf): cp.Constant(np.ones(leaf.shape)) for leaf in leaves}
    held[id(parameter)] = costs = cp.Variable(parameter.shape)
    try:
        function = objective.tree_copy(held)
        if parameter.is_complex() or function.is_constant() or not function.is_affine():
            return _Cost(False, 1.0)
        values = []
        for level in (0, 1):
            costs.value = np.full(costs.shape, level)
            with np.errstate(all="ignore"):
                values.append(function.value)
    except (TypeError, ValueError):  # an atom needs the parameter to be a constant
        return _Cost(False, 1.0)
    return _Cost(True, -1.0 if values[1] < values[0] else 1.0)
