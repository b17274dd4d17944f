"""A CVXPY problem, compiled once into maps to and from cone data."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from optlayers._canon.assembly import assemble
from optlayers._canon.bounds import Bounds, has_bounds
from optlayers._canon.builder import ProgramBuilder
from optlayers._canon.claims import require_true_claims
from optlayers._canon.cone_atoms import stated_signs
from optlayers._canon.dcp_errors import require_convex
from optlayers._canon.geometric import Logarithms
from optlayers._canon.infinite import InfiniteBounds
from optlayers._canon.leaves import parameter_terms
from optlayers._canon.lowering import Lowering
from optlayers._canon.maps import ArrayMap, VectorMap
from optlayers._canon.parameters import Parameter
from optlayers._canon.rewriting import rewritten
from optlayers._canon.rotation import rotate_cones
from optlayers._canon.runs import tabulate
from optlayers._canon.sources import Sources
from optlayers._canon.terms import Terms
from optlayers._canon.validation import collect_nodes, require_listed, trusted_signs
from optlayers._conic.standard_form import ConeData

_CPU = torch.device("cpu")


def _lower(
    lowering: Lowering, problem: cp.Problem, variables: Sequence[cp.Variable], gp: bool
) -> tuple[Terms, dict[int, Terms], dict[int, Terms]]:
    """The terms of the objective, and of the variables and the wanted multipliers by identity."""
    logarithms = Logarithms()

    def convex(node: Any) -> Any:
        node, constraints = logarithms.canonicalize_tree(node) if gp else (node, [])
        for constraint in constraints:
            lowering.require(constraint)
        return node

    wanted = {id(variable) for variable in variables}
    multipliers = {id(dual) for c in problem.constraints for dual in c.dual_variables}
    primal = {id(v): lowering.terms(convex(v)) for v in variables if id(v) not in multipliers}
    objective = lowering.terms(convex(problem.objective.expr), quadratic=True)
    dual: dict[int, Terms] = {}
    # A constraint that is listed twice has one multiplier, so it gets its rows once.
    for constraint in {id(c): c for c in problem.constraints}.values():
        keys = [id(variable) for variable in constraint.dual_variables]
        terms = lowering.require(convex(constraint), with_duals=not wanted.isdisjoint(keys))
        dual.update(zip(keys, terms, strict=False))
    rest = {id(v): convex(v) for v in problem.variables() if id(v) not in primal}
    primal |= {key: lowering.terms(v) for key, v in rest.items() if lowering.has_lowered(v)}
    return objective, primal, dual


class Program:
    """minimize x'Px/2 + q'x subject to b - Ax in K, for any values of a problem's parameters.

    `values` are one float64 or complex128 tensor for each parameter, of shape (batch, *shape), or
    (1, *shape) if the batch shares it. All methods but `check` are plain differentiable torch.

    Attributes:
        pattern: What all samples share.
        parameters: The inputs, each with a `name`, a `shape`, `is_complex` and `attributes`.
        sources: The numbers that torch supplies: the parameters, and functions of them.
        data: The maps from the sources to P, q, A and b.
        tables: The same maps and the outputs' for compiled code, unless an output is not linear
            in x and y with real weights.
        outputs: The outputs, each with a `shape` and `is_complex`.
        bounds: For each output that declares a sign or bounds, by its position, its `Bounds`.
        infinite: Which entries of the inputs may be infinite, and what that does to the data.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        gp: bool = False,
    ) -> None:
        if not isinstance(problem, cp.Problem):
            raise TypeError(f"`problem` must be a cp.Problem, not {type(problem).__name__}.")
        nodes = collect_nodes(problem)
        require_listed(problem, nodes, parameters, variables)
        if not gp and (restated := rewritten(problem)) is not problem:
            problem, nodes = restated, collect_nodes(restated)
        require_convex(problem, nodes, gp)
        require_true_claims(nodes.values(), gp)
        self.parameters = tuple(map(Parameter, parameters))
        self.sources = sources = Sources(self.parameters)
        self._sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        self._gp = gp

        builder, inputs = ProgramBuilder(sources), zip(parameters, sources.inputs, strict=True)
        leaves = {id(leaf): parameter_terms(builder, leaf, stored) for leaf, stored in inputs}
        trusted = set() if gp else trusted_signs(problem, nodes)
        lowering = Lowering(builder, leaves, trusted, stated_signs(problem.constraints))
        # What is not finite in the end is dropped as an idle bound, or refused.
        with np.errstate(divide="ignore", invalid="ignore"):
            objective, primal, dual = _lower(lowering, problem, variables, gp)
            objective = objective.scaled(self._sign)
            assembly = assemble(builder, objective)
        multipliers = [dual[id(v)].source - 1 for v in variables if id(v) not in primal]
        returned = assembly.rows[np.concatenate([np.zeros(0, int), *multipliers])]
        self.pattern, *data, rows = rotate_cones(assembly, returned)

        self.data = [VectorMap(part, sources.starts) for part in data]
        self._data_blocks = sources.needed(block for part in self.data for block in part.reads)
        self._constant = VectorMap(objective.where(objective.unknown == 0), sources.starts)
        self._constant_blocks = sources.needed(self._constant.reads)
        others = [*data[:3], objective]
        self.infinite = InfiniteBounds(self.pattern, self.parameters, sources, data[3], others)
        self._multipliers = problem.constraints, dual, rows
        self._primal = primal
        self.is_multiplier = [id(variable) not in primal for variable in variables]
        self._is_logarithm = [gp and id(variable) in primal for variable in variables]
        outputs = [
            self._output(v.shape, primal[id(v)] if id(v) in primal else dual[id(v)], rows)
            for v in variables
        ]
        point = [1, 1 + self.pattern.n, 1 + self.pattern.n + self.pattern.m]
        self.outputs = tuple(ArrayMap(output, point) for output in outputs)
        is_linear = not gp and not any(output.is_complex for output in outputs)
        self.tables = (
            tabulate(self.pattern, sources, data, self.data, outputs, point) if is_linear else None
        )
        self.bounds = {
            i: Bounds(v, lowering.terms, sources) for i, v in enumerate(variables) if has_bounds(v)
        }

    def _output(self, shape: tuple[int, ...], terms: Terms, rows: np.ndarray) -> Terms:
        """A variable, made of unknowns, or a multiplier, made of rows, with (x, y) as sources."""
        n = self.pattern.n
        number = terms.unknown if terms.has_unknowns else 1 + n + rows[terms.source - 1]
        weight = terms.weight * (terms.has_unknowns | (number > n))
        return Terms.of(tuple(map(int, shape)), terms.entry, 0, number, weight)

    def shifts(self) -> tuple[np.ndarray, list[ArrayMap]]:
        """The rows of the problem's own constraints, and how a shift of b shows in each of them.

        A shift lies where a multiplier does, so each map reads tensor 1 as an output's reads y.
        """
        (constraints, dual, rows), n, parts = self._multipliers, self.pattern.n, []
        for constraint in constraints:
            # A complex matrix stands twice in its cone.
            weight = 0.5 if isinstance(constraint, cp.PSD) and constraint.is_complex() else 1.0
            for variable in constraint.dual_variables:
                terms = dual.get(id(variable), Terms.constant(0))
                parts.append(self._output(variable.shape, terms, rows).scaled(weight))
        shifted = np.unique(np.concatenate([np.zeros(0, int), *(part.source for part in parts)]))
        return shifted - 1 - n, [
            ArrayMap(part, [1, 1 + n, 1 + n + self.pattern.m]) for part in parts
        ]

    def cost_inputs(self) -> list[int]:
        """The places of the parameters that q depends on."""
        return [i for i in self.sources.needed(self.data[1].reads) if i < len(self.parameters)]

    def check(self, values: Sequence[Tensor], batch_shape: tuple[int, ...]) -> None:
        """Raise a ValueError that names the parameter and the sample, if an attribute is broken."""
        for parameter, value in zip(self.parameters, values, strict=True):
            if parameter.attributes:
                parameter.check(value, batch_shape)

    def cone_data(self, values: Sequence[Tensor]) -> ConeData:
        """The data. A part may be an input or a constant itself, so nothing may write to it."""
        device = values[0].device if values else _CPU
        tensors = self.sources.evaluate(self._data_blocks, values, device)
        return ConeData(*[part(tensors, device) for part in self.data])

    def variables(self, x: Tensor, y: Tensor) -> tuple[Tensor, ...]:
        """The outputs, each of shape (batch, *shape). None shares memory with x or y."""
        tensors, results = {0: x, 1: y}, []
        for output, is_logarithm in zip(self.outputs, self._is_logarithm, strict=True):
            result = output(tensors, x.device)
            if not output.reads:  # all zero, but still a tensor of the batch and of the graph
                result = result + x[:, :0].sum(1).reshape(-1, *[1] * len(output.shape))
            elif output.is_view:
                result = result.clone()
            results.append(result.exp() if is_logarithm else result)
        return tuple(results)

    def read(self, variable: cp.Variable, x: Tensor) -> Tensor:
        """Any variable of the problem, though it is no output. This builds a map, so it is slow."""
        terms = self._primal.get(id(variable), Terms.constant(np.zeros(variable.shape)))
        unknowns = Terms.of(variable.shape, terms.entry, 0, terms.unknown, terms.weight)
        result = ArrayMap(unknowns, [1, 1 + self.pattern.n])({0: x}, x.device)
        return (result.exp() if self._gp else result).expand(len(x), *variable.shape)

    def value(self, values: Sequence[Tensor], objective: Tensor) -> Tensor:
        """x'Px/2 + q'x, or its dual, of shape (batch,), as a value of the user's objective."""
        tensors = self.sources.evaluate(self._constant_blocks, values, objective.device)
        value = self._sign * (objective + self._constant(tensors, objective.device)[:, 0])
        return value.exp() if self._gp else value
