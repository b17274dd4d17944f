"""A translated kernel, compiled and loaded."""

import ctypes
import functools
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves

from optlayers._engines.cuda import ptx
from tests.support.ptx.translation import translate

FAULTS = None, "a stray address", "a race", "a barrier that not all threads reach", "a trap"
needs_compiler = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("cc"), reason="needs Linux and a C compiler"
)


class Fault(Exception):
    """A kernel did what a GPU would not forgive."""


def compile_c(source, *options):
    """C as a loaded library."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "library.so")
        flags = ["-O0", "-w", "-fwrapv", "-ffp-contract=off", "-fPIC", "-shared", *options]
        command = ["cc", *flags, "-x", "c", "-", "-lm", "-o", file]
        subprocess.run(command, input=source, text=True, check=True)
        return ctypes.CDLL(str(file))


@functools.cache
def _build(assembly):
    code, parameters = translate(assembly)
    return compile_c(Path(__file__).with_name("runtime.c").read_text() + code), parameters


class SimulatedKernel:
    """As `driver.Kernel`, for tensors on the CPU."""

    def __init__(self, assembly):
        (self._library, self.parameters), self.lines = _build(assembly), assembly.splitlines()
        self.skipped_barrier = ctypes.c_int.in_dll(self._library, "skipped_barrier")

    def launch(self, blocks, threads, on_chip_bytes, arguments):
        tensors = [leaf for leaf in tree_leaves(arguments) if isinstance(leaf, torch.Tensor)]
        assert all(tensor.is_contiguous() for tensor in tensors)
        memory = {(tensor.data_ptr(), tensor.nbytes) for tensor in tensors}
        self.run(blocks, threads, on_chip_bytes, list(ptx.words(arguments)), memory)

    def run(self, blocks, threads, on_chip_bytes, words, memory):
        """Run on raw parameters. `memory` has the address and the size of all that may be used."""
        assert len(words) == self.parameters
        chip, report = np.empty(on_chip_bytes // 8), np.zeros(2, np.int64)
        places = [(chip.ctypes.data, chip.nbytes), *sorted(memory, key=lambda place: -place[1])]
        buffers = np.array([(*place, 0) for place in places], np.uint64)
        words = np.array(words, np.uint64)
        values = words.ctypes.data, buffers.ctypes.data, len(places), blocks, threads
        self._library.launch(*map(ctypes.c_uint64, (*values, report.ctypes.data)))
        if fault := FAULTS[report[0]]:
            raise Fault(f"{fault} at line {report[1]}: {self.lines[report[1] - 1].strip()}")
