"""What is stored of a layer: its problem and its settings, under a format number."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import cvxpy as cp
import torch
from torch import Tensor

from optlayers._canon import Program
from optlayers.settings import KINDS, Settings

FORMAT = 1


class Definition(NamedTuple):
    """The arguments that a `Program` is compiled from."""

    problem: cp.Problem
    parameters: Sequence[cp.Parameter]
    variables: Sequence[cp.Variable]
    gp: bool


def pack(definition: Definition, settings: Settings, **options: Any) -> dict[str, Any]:
    """What a pickle holds: CVXPY's objects and plain Python data, and no class of ours."""
    problem, parameters, variables, gp = definition
    return {
        "format": FORMAT,
        "objective": problem.objective,  # not the problem, which caches solvers
        "constraints": problem.constraints,
        "parameters": parameters,
        "variables": variables,
        "gp": gp,
        "backend": type(settings).__name__,
        "settings": asdict(settings),
        "options": options,
    }


def unpack(stored: dict[str, Any]) -> tuple[Definition, Settings, dict[str, Any]]:
    _check_format(stored["format"])
    problem = cp.Problem(stored["objective"], stored["constraints"])
    definition = Definition(problem, stored["parameters"], stored["variables"], stored["gp"])
    return definition, KINDS[stored["backend"]](**stored["settings"]), stored["options"]


def describe(program: Program, settings: Settings) -> Tensor:
    """What a state dict holds: JSON, as a tensor of codes since many tools take nothing else.

    They are floats, as code that averages checkpoints would round integers down.
    """
    record = {"format": FORMAT, **_shapes(program), "backend": repr(settings)}
    return torch.tensor(list(json.dumps(record).encode()), dtype=torch.float32, device="cpu")


def check_description(stored: Tensor, program: Program) -> None:
    """Raise unless a state dict is that of a layer with these inputs and outputs."""
    try:
        record = json.loads(bytes(round(code) for code in stored.tolist()))
    except ValueError:  # arithmetic on checkpoints has spoiled it, and it held nothing learned
        return
    _check_format(record.get("format", FORMAT))
    for kind, shapes in _shapes(program).items():
        if record.get(kind, shapes) != shapes:
            raise RuntimeError(
                f"The state dict is of a ConvexLayer whose {kind} have shapes {record[kind]}, "
                f"but this layer's have {shapes}."
            )


def _shapes(program: Program) -> dict[str, list[list[int]]]:
    return {
        "parameters": [list(map(int, slot.shape)) for slot in program.parameters],
        "variables": [list(map(int, slot.shape)) for slot in program.outputs],
    }


def _check_format(found: int) -> None:
    if found > FORMAT:
        raise RuntimeError(
            f"This layer was stored in format {found}, and this release of optlayers reads formats "
            f"up to {FORMAT}. Upgrade optlayers."
        )
