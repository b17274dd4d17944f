"""A stand-in for NVIDIA's driver library, which the real `cuda.bindings` finds and calls.

It holds its callers to the driver's documented rules, and executes what they launch. Once loaded it
stays for the life of the process.
"""

import ctypes
import threading
import traceback
from ctypes import POINTER, c_char_p, c_int, c_uint, c_void_p

from tests.support.ptx.kernel import SimulatedKernel, compile_c

SUCCESS, INVALID_VALUE, NOT_INITIALIZED, INVALID_DEVICE = 0, 1, 3, 101
INVALID_CONTEXT, NOT_FOUND, LAUNCH_FAILED = 201, 500, 719
CONTEXT, STREAM = 0xC0, 0x57
OUT = POINTER(c_void_p)
SIGNATURES = {
    "cuInit": [c_uint],
    "cuDeviceGet": [POINTER(c_int), c_int],
    "cuDevicePrimaryCtxRetain": [OUT, c_int],
    "cuCtxPushCurrent": [c_void_p],
    "cuCtxPopCurrent": [OUT],
    "cuModuleLoadData": [OUT, c_char_p],
    "cuModuleGetFunction": [OUT, c_void_p, c_char_p],
    "cuLaunchKernel": [c_void_p, *[c_uint] * 7, c_void_p, OUT, c_void_p],
}
LIBRARY = """
void *(*find)(const char *);
int cuGetProcAddress_v2(const char *name, void **function, int version, long flags, int *status) {
  *function = find(name);
  return 0;
}
"""


class Driver:
    """`allocations()` gives the address and the size of all that is allocated on the device."""

    def __init__(self, allocations):
        self.launches, self.refuses_modules = [], False
        self._allocations, self._initialized = allocations, False
        self._modules, self._stacks = [], {}
        self._functions = {
            name.encode(): ctypes.CFUNCTYPE(c_int, *types)(self._guarded(name))
            for name, types in SIGNATURES.items()
        }
        self._find = ctypes.CFUNCTYPE(c_void_p, c_char_p)(
            lambda name: ctypes.cast(self._functions.get(name), c_void_p).value
        )
        # The loader gives a library that is already loaded to whoever asks for its name.
        self._library = compile_c(LIBRARY, "-Wl,-soname,libcuda.so.1")
        c_void_p.in_dll(self._library, "find").value = ctypes.cast(self._find, c_void_p).value

    @property
    def contexts(self):
        """The stack of current contexts of the calling thread."""
        return self._stacks.setdefault(threading.get_ident(), [])

    def _guarded(self, name):
        def call(*arguments):
            if not (self._initialized or name == "cuInit"):
                return NOT_INITIALIZED
            if name.startswith(("cuModule", "cuLaunch")) and self.contexts[-1:] != [CONTEXT]:
                return INVALID_CONTEXT
            try:
                return getattr(self, name)(*arguments) or SUCCESS
            except Exception:  # ctypes would turn it into a success
                traceback.print_exc()
                return LAUNCH_FAILED

        return call

    def cuInit(self, flags):
        self._initialized = flags == 0
        return INVALID_VALUE if flags else SUCCESS

    def cuDeviceGet(self, device, ordinal):
        device[0] = ordinal
        return INVALID_DEVICE if ordinal else SUCCESS

    def cuDevicePrimaryCtxRetain(self, context, device):
        context[0] = CONTEXT

    def cuCtxPushCurrent(self, context):
        self.contexts.append(context)

    def cuCtxPopCurrent(self, context):
        context[0] = self.contexts.pop()

    def cuModuleLoadData(self, module, image):
        if self.refuses_modules:
            return INVALID_VALUE
        self._modules.append(SimulatedKernel(image.decode()))
        module[0] = len(self._modules)
        return SUCCESS

    def cuModuleGetFunction(self, function, module, name):
        function[0] = module
        found = f".visible .entry {name.decode()}(" in self._modules[module - 1].lines
        return SUCCESS if found else NOT_FOUND

    def cuLaunchKernel(self, function, *rest):
        blocks, *flat, threads, y, z, on_chip, stream, parameters, extra = rest
        shaped = blocks > 0 and 0 < threads <= 1024 and (*flat, y, z) == (1, 1, 1, 1)
        if not shaped or on_chip > 48 * 1024 or stream != STREAM or extra:
            return INVALID_VALUE
        kernel = self._modules[function - 1]
        words = [ctypes.c_uint64.from_address(at).value for at in parameters[: kernel.parameters]]
        memory = {
            (start, size)
            for start, size in self._allocations()
            if any(start <= word < start + size for word in words)
        }
        self.launches.append(on_chip)
        kernel.run(blocks, threads, on_chip, words, memory)
        return SUCCESS
