"""The layer: tensors in, tensors out."""

import copy
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, Literal, Self

import cvxpy as cp
import torch
from torch import Tensor

from optlayers._call import limits, storage
from optlayers._call.inputs import Batch
from optlayers._call.pipeline import Pipeline
from optlayers._call.policy import Policy
from optlayers._call.results import Solved
from optlayers._call.warm_start import read_option
from optlayers._canon import Program
from optlayers._engines.backend import Backend
from optlayers._support.torch_internals import is_plain
from optlayers.settings import Settings, resolve
from optlayers.solution import Solution


class ConvexLayer(torch.nn.Module):
    """A convex problem as a differentiable function from its parameters to its solution.

    Args:
        problem: A convex CVXPY problem. It is compiled once, here.
        parameters: All of its parameters, in the order of the layer's inputs.
        variables: Variables or dual variables, in the order of the layer's outputs.
        backend: "auto", "pdhg", "unrolled" or "cvxpylayers", or settings such as `PDHG(...)`.
        gp: Whether the problem is a geometric program.
        on_failure: For a sample without a solution, "raise" a `SolveError`, or "mask" it with
            zeros and a zero gradient, and warn. "relax" solves an infeasible sample with its
            constraints shifted by the least 2-norm that makes them feasible, and warns.
        smoothing: A μ > 0, in the objective's units. The outputs stay exact, but their gradient
            is that of the central-path point with s∘y = μ, which a linear program can learn from.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        *,
        backend: str | Settings = "auto",
        gp: bool = False,
        on_failure: Literal["raise", "mask", "relax"] = "raise",
        smoothing: float | None = None,
    ) -> None:
        super().__init__()
        definition = storage.Definition(problem, parameters, variables, gp)
        self._compile(definition, resolve(backend), on_failure, smoothing=smoothing)

    def forward(
        self, /, *inputs: Any, warm_start: Solution | bool | None = False, **named: Any
    ) -> tuple[Tensor, ...]:
        """Solve a batch, and return a tuple with one tensor for each of `variables`.

        Args:
            *inputs: A tensor, array or number for each parameter. Axes before the parameter's own
                are batch axes, and broadcast.
            warm_start: True starts from the last call's solution, and a `Solution` from that one.
            **named: Inputs by their parameter's name.

        Raises:
            SolveError: If a sample has no solution, unless it is masked or relaxed.
        """
        pipeline = self._pipeline
        if is_plain():
            return pipeline.call(inputs, named, warm_start)
        batch = pipeline.bind(inputs, named)
        return pipeline.results.variables(batch, self._solve(batch, warm_start, report=True))

    def solve(
        self, /, *inputs: Any, warm_start: Solution | bool | None = False, **named: Any
    ) -> Solution:
        """As a call, with the value and the residuals too. A failure shows only in the status."""
        pipeline = self._pipeline
        batch = pipeline.bind(inputs, named)
        return pipeline.results.solution(batch, self._solve(batch, warm_start, report=False))

    def _solve(self, batch: Batch, warm_start: Solution | bool | None, report: bool) -> Solved:
        if is_plain():
            return self._pipeline.solve_eagerly(batch, read_option(warm_start), report)
        from optlayers._call import transforms  # late, as it loads torch's compiler

        return transforms.solve(self._pipeline, batch, read_option(warm_start), report)

    @property
    def settings(self) -> Settings:
        """The settings of the backend."""
        return self._pipeline.backend.settings

    @property
    def on_failure(self) -> str:
        """What a call does with a sample that has no solution: "raise", "mask" or "relax"."""
        return self._pipeline.policy.on_failure

    @property
    def smoothing(self) -> float | None:
        """The μ of the gradient, or None if it is exact. It may be set, as by a schedule."""
        return self._pipeline.policy.smoothing

    @smoothing.setter
    def smoothing(self, mu: float | None) -> None:
        old = self._pipeline
        self._connect(old.program, old.backend, replace(old.policy, smoothing=mu))

    @property
    def _program(self) -> Program:
        return self._pipeline.program

    def _compile(
        self,
        definition: storage.Definition,
        settings: Settings,
        on_failure: str,
        keep_iterate: bool = False,
        smoothing: float | None = None,
    ) -> None:
        policy = Policy(on_failure, smoothing)
        if isinstance(definition.problem, cp.Problem):  # `Program` refuses anything else
            limits.check_problem(definition.problem)
        # Tables that were made in inference mode, or on a default device, would not serve later.
        with torch.inference_mode(False), torch.device("cpu"):
            program = Program(*definition)
            backend = Backend(program.pattern, settings, keep_iterate)
        problem, parameters, variables, gp = definition
        self._definition = storage.Definition(problem, list(parameters), list(variables), gp)
        self._connect(program, backend, policy)

    def _connect(self, program: Program, backend: Backend, policy: Policy) -> None:
        with torch.inference_mode(False), torch.device("cpu"):
            self._pipeline = Pipeline(program, backend, policy)

    def _with_backend(
        self, backend: str | Settings, keep_iterate: bool = False, **changes: Any
    ) -> "ConvexLayer":
        """A layer on the same compiled problem, with some changes to its `Policy`.

        With `keep_iterate`, an `UNCONVERGED` sample gives its iterate and a warning.
        """
        twin = ConvexLayer.__new__(ConvexLayer)
        torch.nn.Module.__init__(twin)
        solver = Backend(self._program.pattern, resolve(backend), keep_iterate)
        twin._definition = self._definition
        twin._connect(self._program, solver, replace(self._pipeline.policy, **changes))
        return twin

    def extra_repr(self) -> str:
        program, pattern = self._program, self._program.pattern
        inputs = ", ".join(f"{slot.name}: {tuple(slot.shape)}" for slot in program.parameters)
        outputs = ", ".join(str(tuple(slot.shape)) for slot in program.outputs)
        counts = asdict(pattern.cones).items()
        cones = ", ".join(f"{k}={len(v) if isinstance(v, tuple) else v}" for k, v in counts if v)
        return (
            f"[{inputs}] -> [{outputs}], n={pattern.n}, m={pattern.m}, cones=({cones}), "
            f"backend={self.settings}, on_failure={self.on_failure!r}"
        ) + (f", smoothing={self.smoothing:g}" if self.smoothing else "")

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """The compiled problem never changes, so copies share it. Each has its own warm start."""
        old = self._pipeline
        memo[id(self._definition)] = self._definition
        memo[id(old)] = Pipeline(old.program, old.backend, old.policy)
        twin = memo[id(self)] = type(self).__new__(type(self))
        vars(twin).update(copy.deepcopy(super().__getstate__(), memo))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        definition, pipeline = state.pop("_definition"), state.pop("_pipeline")
        options = {"on_failure": self.on_failure, "keep_iterate": pipeline.backend.keeps_iterate}
        if self.smoothing:
            options["smoothing"] = self.smoothing
        return {**state, "optlayers": storage.pack(definition, self.settings, **options)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        definition, settings, options = storage.unpack(state["optlayers"])
        super().__setstate__({key: state[key] for key in state if key != "optlayers"})
        self._compile(definition, settings, **options)

    def get_extra_state(self) -> Tensor:
        return storage.describe(self._program, self.settings)

    def set_extra_state(self, state: Tensor) -> None:
        storage.check_description(state, self._program)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # The layer has nothing to learn, so the weights of a model that had none here will do.
        state_dict = {f"{prefix}_extra_state": self.get_extra_state(), **state_dict}
        super()._load_from_state_dict(state_dict, prefix, *rest)
