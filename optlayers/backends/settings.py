"""The settings that choose and tune a backend."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class PDHG:
    tolerance: float = 1e-8
    max_iterations: int = 100_000
    time_limit: float | None = None
    gradient: Literal["implicit", "unrolled"] = "implicit"
    steps: int | None = None
    precision: Literal["float64", "float32"] = "float64"
    engine: Literal["auto", "torch", "compiled"] = "auto"
    fallback: bool = False


@dataclass(frozen=True, kw_only=True)
class CVXPYLayers:
    tolerance: float = 1e-6
    max_iterations: int = 100_000
    time_limit: float | None = None
