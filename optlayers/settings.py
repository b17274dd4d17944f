"""The settings that choose and tune a backend."""

import math
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Literal, get_args, get_origin

# Rounding leaves relative residuals of about this size, so a lower tolerance cannot be met.
FINEST_TOLERANCE = {"float64": 1e-15, "float32": 1e-7}


# Every settings class by its name, which is how a stored layer refers to it.
KINDS: dict[str, type["Settings"]] = {}


@dataclass(frozen=True, kw_only=True, repr=False)
class Settings:
    """What every backend takes. Settings are checked when they are made, and cannot change."""

    tolerance: float = 1e-8
    max_iterations: int = 100_000
    time_limit: float | None = None

    def __init_subclass__(cls, abstract: bool = False) -> None:
        if not abstract:
            KINDS.setdefault(cls.__name__, cls)

    def __post_init__(self) -> None:
        for field in fields(self):
            if get_origin(field.type) is Literal:
                self._require_choice(field.name, get_args(field.type))
        self._require_positive("tolerance", below=1)
        self._require_count("max_iterations")
        if self.time_limit is not None:
            self._require_positive("time_limit")

    def __repr__(self) -> str:
        changed = (f.name for f in fields(self) if getattr(self, f.name) != f.default)
        arguments = ", ".join(f"{name}={getattr(self, name)!r}" for name in changed)
        return f"{type(self).__name__}({arguments})"

    def _complaint(self, name: str, wanted: str) -> str:
        return f"{type(self).__name__}: {name} must be {wanted}, not {getattr(self, name)!r}."

    def _require_choice(self, name: str, choices: tuple) -> None:
        if getattr(self, name) not in choices:
            raise ValueError(self._complaint(name, " or ".join(map(repr, choices))))

    def _require_positive(self, name: str, below: float = math.inf) -> None:
        value = getattr(self, name)
        if isinstance(value, bool) or not isinstance(value, Real):
            raise TypeError(self._complaint(name, "a number"))
        if not 0 < float(value) < below:
            limit = "finite" if below == math.inf else f"below {below}"
            raise ValueError(self._complaint(name, f"positive and {limit}"))
        object.__setattr__(self, name, float(value))

    def _require_count(self, name: str) -> None:
        value = getattr(self, name)
        if isinstance(value, bool) or not isinstance(value, Integral):
            raise TypeError(self._complaint(name, "an integer"))
        if not 1 <= int(value) < 2**53:  # counts travel in float64
            raise ValueError(self._complaint(name, "at least 1 and below 2**53"))
        object.__setattr__(self, name, int(value))


@dataclass(frozen=True, kw_only=True, repr=False)
class FirstOrder(Settings, abstract=True):
    """What our own methods take. `PDHG` describes the fields."""

    gradient: Literal["implicit", "unrolled"] = "implicit"
    steps: int | None = None
    precision: Literal["float64", "float32"] = "float64"
    engine: Literal["auto", "torch", "compiled"] = "auto"
    fallback: bool = False
    device: Literal["auto", "cpu", "inputs"] = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_choice("fallback", (False, True))
        if self.steps is not None:
            self._require_count("steps")
        elif self.tolerance < (finest := FINEST_TOLERANCE[self.precision]):
            raise ValueError(self._complaint("tolerance", f"{finest} or more in {self.precision}"))
        if self.fallback and self.gradient == "unrolled":
            raise ValueError(self._complaint("gradient", "'implicit' with fallback=True"))
        if self.fallback and self.steps is not None:
            raise ValueError(self._complaint("steps", "None with fallback=True"))


@dataclass(frozen=True, kw_only=True, repr=False)
class PDHG(FirstOrder):
    """Restarted primal-dual hybrid gradient, with a Newton finish.

    On the CPU, most linear, second-order and exponential-cone programs go to an interior-point
    method first, which is faster on them.

    Attributes:
        tolerance: The largest relative residual and gap of an optimal sample.
        max_iterations: A sample that needs more steps is `UNCONVERGED`.
        time_limit: Seconds after which the unfinished samples of a call are `UNCONVERGED`.
        gradient: "implicit" differentiates the optimality conditions, "unrolled" the steps. Without
            `steps`, those are as many steps from the solution as the derivative needs to converge.
        steps: Take exactly this many steps and return the iterate, converged or not.
        precision: The arithmetic of the steps. "float32" needs a looser tolerance, such as 1e-4.
        engine: "auto" uses compiled kernels where they apply, and torch operations elsewhere.
            "torch" always uses torch operations, and "compiled" runs them through `torch.compile`.
        fallback: Give the samples that are left `UNCONVERGED` to Clarabel.
        device: Where a batch on a GPU is solved: on the "cpu", or on the device of the "inputs".
            "auto" chooses by its size. The results are on the inputs' device either way.
    """


@dataclass(frozen=True, kw_only=True, repr=False)
class ADMM(FirstOrder):
    """The alternating direction method of multipliers. It takes the fields of `PDHG`."""


@dataclass(frozen=True, kw_only=True, repr=False)
class PDG(FirstOrder):
    """Primal-dual gradient on the augmented Lagrangian. It takes the fields of `PDHG`."""


@dataclass(frozen=True, kw_only=True, repr=False)
class CVXPYLayers(Settings):
    """The CVXPYLayers library, run on our cone program, with its answers and gradients checked.

    It makes up for these traits of CVXPYLayers 1.2 with diffcp 1.1.9:

    - The defaults are loose. So it runs Clarabel at 1e-12, and the dense backward pass for up to
      about 600 unknowns. Semidefinite problems get SCS at 1e-9, as their gradients are wrong with
      Clarabel. Power cones give wrong values, and raise `NotImplementedError`.
    - A quadratic objective becomes a cone, which costs digits. Our Newton steps finish an answer
      that misses `tolerance`, and its `Solution.method` is "cvxpylayers+newton".
    - A gradient can be loose or wrong. Up to two more backward passes refine it. If its residual is
      still above 1e-6, ours replaces it, and the logger "optlayers" says so at level INFO.
    - Second derivatives are zero. They are built from further backward passes instead.
    - One sample without a solution fails the batch. The samples are then solved one by one, and
      PDHG looks for the proof of failure.
    - A call keeps state on the layer, so threads take turns.
    - Compiling takes memory for the square of the size. So matrices of more than 6,000 entries are
      constants, compiled whenever they change. What still cannot fit is a `MemoryError`.

    The library's graphs are kept, up to 1 GB, until the call after their backward pass. Beyond
    that, and under `torch.compile` or `torch.func`, a backward pass solves again.

    Attributes:
        tolerance: The largest relative residual and gap of an optimal sample.
        max_iterations: The limit that its solver is given.
        time_limit: Seconds after which the unfinished samples of a call are `UNCONVERGED`.
    """

    tolerance: float = 1e-6


NAMED: dict[str, Settings] = {
    "auto": PDHG(fallback=True),
    "pdhg": PDHG(),
    "unrolled": PDHG(gradient="unrolled"),
    "cvxpylayers": CVXPYLayers(),
}


def resolve(backend: str | Settings) -> Settings:
    """The settings that a layer's `backend` argument stands for."""
    if isinstance(backend, Settings) and type(backend).__name__ in KINDS:
        return backend
    if isinstance(backend, str) and backend in NAMED:
        return NAMED[backend]
    names, kinds = ", ".join(map(repr, NAMED)), ", ".join(f"{kind}()" for kind in KINDS)
    error = ValueError if isinstance(backend, str) else TypeError
    raise error(f"backend must be one of {names}, or settings ({kinds}), not {backend!r}.")
