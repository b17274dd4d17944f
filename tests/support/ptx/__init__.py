"""Executes PTX without a GPU: each instruction becomes a line of C, and each thread a coroutine."""

from tests.support.ptx.kernel import Fault, SimulatedKernel, needs_compiler

__all__ = ["Fault", "SimulatedKernel", "needs_compiler"]
