"""How kernels are compiled.

Numba optimizes each function and turns it into machine code together with all that it calls, so a
call tree six deep is compiled six times over. Here a kernel is only lowered to LLVM's IR, and an
entry point links what it needs and optimizes the whole once. That takes a fifth of the time.
Code that a problem cannot reach is not compiled at all: see `kernel_if`. The way to the IR is in
`passes.py`, `lowering.py` and `convention.py`.
"""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import llvmlite.binding as llvm
import numba
from numba import types
from numba.core import codegen, compiler
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from optlayers._engines.kernels.simd import convention
from optlayers._engines.kernels.simd.cache import Cache
from optlayers._engines.kernels.simd.passes import Lean

Function = TypeVar("Function", bound=Callable[..., Any])


def define(function: Any, signature_of: Callable[..., Any]) -> None:
    """Tell Numba how to type calls of a function; far cheaper to compile than `overload`."""

    class Template(AbstractTemplate):
        key = function

        def generic(self, args: tuple, kws: dict) -> Any:
            return signature_of(*map(types.unliteral, args))

    infer_global(function, types.Function(Template))


def kernel(function: Function) -> Function:
    """Let kernels call a function. It is compiled once for each set of argument types."""
    return _callable_from_kernels(function, "noinline")


def inline(function: Function) -> Function:
    """As `kernel`, but the function becomes part of each of its callers."""
    return _callable_from_kernels(function, "alwaysinline")


def kernel_if(needed: Callable[[Any], bool]) -> Callable[[Callable], Callable[..., Any]]:
    """As `kernel`, for a function that only some problems need.

    Where `needed` is false of its first argument's type, a call compiles nothing and gives None.
    """
    return lambda function: _callable_from_kernels(function, "noinline", needed)


def present(kind: Any) -> bool:
    """For `kernel_if`: the argument is not None."""
    return kind != types.none


def has(field: str) -> Callable[[Any], bool]:
    """For `kernel_if`: a named tuple's field is not None."""
    return lambda kind: present(kind[kind.fields.index(field)])


def entry(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is kept on disk."""
    return _callable_from_python(function, _Compiler)


def vectorized_entry(function: Function) -> Function:
    """As `entry`, for a function without lanes, whose loops LLVM may therefore vectorize."""
    return _callable_from_python(function, _VectorizingCompiler)


def _callable_from_python(function: Function, pipeline: type) -> Function:
    options = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(pipeline_class=pipeline, **options)(function)
    dispatcher._cache = Cache(function)
    return dispatcher


def lower(
    function: Callable[..., Any], arguments: tuple, attribute: str, is_kernel: bool = False
) -> Any:
    """Numba's result for a function that is taken as far as LLVM's IR, and no further.

    Only one that kernels call has their convention; any other has Numba's.
    """
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.error_model = "numpy"
    target = cpu_target.target_context
    part = _Part(target.codegen(), function.__qualname__)
    part.is_kernel = is_kernel
    result = compiler.compile_extra(
        cpu_target.typing_context, target, function, arguments, None, flags, {}, part, Lean
    )
    part.get_function(result.fndesc.mangled_name).add_function_attribute(attribute)
    return result


def reached_from(library: Any) -> Iterator[Any]:
    """The libraries of all that a function calls, directly or not."""
    pending, seen = list(library._linking_libraries), set()
    while pending:
        if (other := pending.pop()) not in seen:
            seen.add(other)
            yield other
            pending += other._linking_libraries if isinstance(other, _Part) else []


def _callable_from_kernels(
    function: Function, attribute: str, needed: Callable[[Any], bool] = lambda _: True
) -> Function:
    @functools.cache
    def lowered(*arguments: types.Type) -> Any:
        return lower(function, arguments, attribute, is_kernel=True)

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: list) -> Any:
        if not needed(signature.args[0]):
            return context.get_dummy_value()
        result = lowered(*signature.args)
        context.add_linking_libs([result.library])
        return convention.call(context, builder, result.fndesc, arguments)

    def signature_of(*arguments: types.Type) -> Any:
        return lowered(*arguments).signature if needed(arguments[0]) else types.none(*arguments)

    define(function, signature_of)
    return function


class _Part(codegen.JITCodeLibrary):
    """One function's IR, left as it was lowered."""

    is_kernel = False

    def _optimize_functions(self, module: Any) -> None:
        pass

    def finalize(self) -> None:
        self._finalized = True


class _Whole(_Part):
    """An entry point with all the parts that it reaches."""

    vectorizes = False

    def finalize(self) -> None:
        module = self._final_module
        exported = {function.name for function in self.get_defined_functions()}
        for library in reached_from(self):
            module.link_in(library._final_module, preserve=True)
        for function in self.get_defined_functions():
            if function.name not in exported:
                function.linkage = "internal"
            elif function.name.startswith("_ZN7cpython"):  # it only unpacks Python's arguments
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")
        # The lanes are the vectors and most loops are short: LLVM's loop tricks only add branches.
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = self.vectorizes
        tuning.loop_interleaving = tuning.loop_unrolling = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(module, builder)
        self._finalize_final_module()


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """The compiler keeps most of what it allocates, so looking for garbage only slows it."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


class _Compiler(Lean):
    vectorizes = False

    def compile_extra(self, function: Any) -> Any:
        with _without_collection():
            return super().compile_extra(function)

    def define_pipelines(self) -> list:
        self.state.library = _Whole(self.state.targetctx.codegen(), self.state.func_id.func_name)
        self.state.library.vectorizes = self.vectorizes
        self.state.library.enable_object_caching()
        return super().define_pipelines()


class _VectorizingCompiler(_Compiler):
    vectorizes = True
