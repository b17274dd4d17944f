"""Which engine serves a problem under some settings."""

from functools import partial

from optlayers._conic.standard_form import Pattern
from optlayers._engines.base import Engine
from optlayers._engines.rotation import RotatingEngine
from optlayers.settings import PDHG, CVXPYLayers, FirstOrder, Settings

LARGEST_LANE_MATRIX = 64  # beyond this side, torch takes fixed steps faster than the lanes


def choose_engine(pattern: Pattern, settings: Settings, on_cpu: bool) -> Engine:
    """The engine for some settings. Each is imported when chosen, as some are slow to import."""
    if on_cpu and wants_kernels(settings):
        from optlayers._engines.kernels.engine import KernelEngine

        return KernelEngine(pattern, settings)
    if pattern.cones.rotated:
        return RotatingEngine(pattern, choose_engine(pattern.unrotated, settings, on_cpu))
    if isinstance(settings, CVXPYLayers):
        from optlayers._engines.external.cvxpylayers import CVXPYLayersEngine

        return CVXPYLayersEngine(pattern, settings, partial(choose_engine, pattern, on_cpu=True))
    assert isinstance(settings, FirstOrder)
    if fuses_steps(pattern, settings):
        from optlayers._engines.fused.engine import FusedEngine

        return FusedEngine(pattern, settings)
    from optlayers._engines.pytorch.engine import TorchEngine

    return TorchEngine(pattern, settings)


def fuses_steps(pattern: Pattern, settings: FirstOrder) -> bool:
    """Whether the settings ask for a fixed number of steps that kernels can take."""
    return settings.steps is not None and _may_compile(settings) and _fits_lanes(pattern)


def _fits_lanes(pattern: Pattern) -> bool:
    return max(pattern.cones.semidefinite, default=0) <= LARGEST_LANE_MATRIX


def wants_kernels(settings: Settings) -> bool:
    """Whether the settings leave the CPU's work to compiled code."""
    return (
        isinstance(settings, FirstOrder)
        and settings.steps is None
        # Only the CPU has the reverse sweep at a solution, so elsewhere autograd must record steps.
        and (settings.gradient, settings.device) != ("unrolled", "inputs")
        and _may_compile(settings)
    )


def _may_compile(settings: FirstOrder) -> bool:
    return (
        isinstance(settings, PDHG)
        and (settings.engine, settings.precision) == ("auto", "float64")
        and _numba_compiles()
    )


def _numba_compiles() -> bool:
    """Coverage and debugging set-ups set NUMBA_DISABLE_JIT, and kernels cannot run as Python."""
    import numba

    return not numba.config.DISABLE_JIT
