"""How kernels are compiled.

Numba optimizes each function and turns it into machine code together with all that it calls, so a
call tree six deep is compiled six times over. Here a kernel is only lowered to LLVM's IR, and an
entry point links what it needs and optimizes the whole once. That takes a fifth of the time.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import llvmlite.binding as llvm
import numba
from numba import types
from numba.core import codegen, compiler
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from optlayers._engines.kernels.simd.cache import Cache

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


def entry(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is kept on disk."""
    options = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(pipeline_class=_Compiler, **options)(function)
    dispatcher._cache = Cache(function)
    return dispatcher


def _callable_from_kernels(function: Function, attribute: str) -> Function:
    @functools.cache
    def lowered(*arguments: types.Type) -> Any:
        flags = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.error_model = "numpy"
        target = cpu_target.target_context
        part = _Part(target.codegen(), function.__qualname__)
        result = compiler.compile_extra(
            cpu_target.typing_context, target, function, arguments, None, flags, {}, part
        )
        part.get_function(result.fndesc.mangled_name).add_function_attribute(attribute)
        return result

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: list) -> Any:
        result = lowered(*signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, arguments)

    define(function, lambda *arguments: lowered(*arguments).signature)
    return function


class _Part(codegen.JITCodeLibrary):
    """One function's IR, left as it was lowered."""

    def _optimize_functions(self, module: Any) -> None:
        pass

    def finalize(self) -> None:
        self._finalized = True


class _Whole(_Part):
    """An entry point with all the parts that it reaches."""

    def finalize(self) -> None:
        module, pending, linked = self._final_module, list(self._linking_libraries), set()
        exported = {function.name for function in self.get_defined_functions()}
        while pending:
            if (library := pending.pop()) not in linked:
                linked.add(library)
                module.link_in(library._final_module, preserve=True)
                pending += library._linking_libraries if isinstance(library, _Part) else []
        for function in self.get_defined_functions():
            if function.name not in exported:
                function.linkage = "internal"
        # The lanes are the vectors and most loops are short: LLVM's loop tricks only add branches.
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = tuning.loop_interleaving = tuning.loop_unrolling = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(module, builder)
        self._finalize_final_module()


class _Compiler(compiler.Compiler):
    def define_pipelines(self) -> list:
        self.state.library = _Whole(self.state.targetctx.codegen(), self.state.func_id.func_name)
        self.state.library.enable_object_caching()
        return super().define_pipelines()
