"""A kernel as PTX, NVIDIA's portable assembly, from the LLVM that comes with Numba.

No CUDA toolkit is needed. Every parameter of the result is one 64-bit word: see `words`.
"""

import re
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite.binding as llvm
from numba.core.compiler_lock import global_compiler_lock

from optlayers._engines.kernels.simd import compiler

ENTRY = "optlayers_kernel"
CHIP = "sm_70"  # a driver compiles PTX for its own GPU, if that is this one or newer
_TRIPLE, _ADDRESS_SIZE = "nvptx64-nvidia-cuda", ".address_size 64\n"

# What `simd/team.py` and `linalg/blas.py` ask of a device, and Numba's unused reference counts.
_RUNTIME = """
@on_chip = external addrspace(3) global [0 x double], align 8
define ptr @device_memory() alwaysinline {
  ret ptr addrspacecast (ptr addrspace(3) @on_chip to ptr)
}
define i64 @device_thread() alwaysinline {
  %narrow = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %wide = zext i32 %narrow to i64
  ret i64 %wide
}
define i64 @device_block() alwaysinline {
  %narrow = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %wide = zext i32 %narrow to i64
  ret i64 %wide
}
define void @device_barrier() alwaysinline convergent {
  call void @llvm.nvvm.barrier.cta.sync.aligned.all(i32 0)
  ret void
}
define i1 @is_on_cpu() alwaysinline { ret i1 false }
define void @NRT_incref(ptr %unused) alwaysinline { ret void }
define void @NRT_decref(ptr %unused) alwaysinline { ret void }
"""

# Numba's functions return a status, which is 0 or -2 unless they raised.
_WRAPPER = """
declare i32 @"{name}"(ptr, ptr, {arguments})
define ptx_kernel void @{entry}({parameters}) convergent {{
  %result = alloca ptr
  %error = alloca ptr
  {casts}
  %status = call i32 @"{name}"(ptr %result, ptr %error, {arguments})
  switch i32 %status, label %raised [i32 0, label %done  i32 -2, label %done]
raised:
  call void @llvm.trap()
  unreachable
done:
  ret void
}}
"""


@global_compiler_lock
def emit(function: Callable[..., None], argument_types: tuple) -> str:
    """The PTX of a function of spans, integers and named tuples of those."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(_TRIPLE).create_target_machine(CHIP, codemodel="default")
    module = _link(compiler.lower(function, argument_types, "alwaysinline"))
    module.triple, module.data_layout = _TRIPLE, str(machine.target_data)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != ENTRY:
            value.linkage = "internal"
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = False
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    declared = (f.name for f in module.functions if f.is_declaration)
    if missing := [name for name in declared if not name.startswith("llvm.")]:
        raise RuntimeError(f"A kernel calls {', '.join(missing)}, which a GPU does not have.")
    # The driver would unroll the many short loops, which only costs it time and registers.
    return machine.emit_assembly(module).replace(
        _ADDRESS_SIZE, f'{_ADDRESS_SIZE}.pragma "nounroll";\n'
    )


def words(value: Any) -> Iterator[int]:
    """An argument as a kernel takes it. A tensor is a span: an address, and a length."""
    if isinstance(value, tuple):
        for part in value:
            yield from words(part)
    elif hasattr(value, "data_ptr"):
        yield from (value.data_ptr(), value.numel())
    else:
        yield int(value or 0)


def _link(lowered: Any) -> llvm.ModuleRef:
    """The function with all that it calls, under an entry point that a GPU can launch."""
    name, module = lowered.fndesc.mangled_name, lowered.library._final_module.clone()
    for part in compiler.reached_from(lowered.library):
        if part.name != "nrt":
            module.link_in(part._final_module, preserve=True)
    # Unless every caller is marked convergent, LLVM may copy a barrier into two branches.
    header = re.compile(r"^(define [^\n]*\)(?: (?:local_)?unnamed_addr)?)", re.MULTILINE)
    text = header.sub(r"\1 convergent", str(module)).replace("noinline", "alwaysinline")
    whole = llvm.parse_assembly(re.sub(r"^target .*$", "", text, flags=re.MULTILINE))
    kinds = [str(argument.type) for argument in module.get_function(name).arguments][2:]
    whole.link_in(llvm.parse_assembly(_RUNTIME + _wrapper(name, kinds)))
    return whole


def _wrapper(name: str, kinds: list[str]) -> str:
    parameters, casts = [], []
    for i, kind in enumerate(kinds):
        is_word = kind in ("ptr", "i64")
        parameters.append(f"{kind} %a{i}" if is_word else f"i64 %word{i}")
        casts += [] if is_word else [f"%a{i} = trunc i64 %word{i} to {kind}"]
    return _WRAPPER.format(
        name=name,
        entry=ENTRY,
        parameters=", ".join(parameters),
        casts="\n".join(casts),
        arguments=", ".join(f"{kind} %a{i}" for i, kind in enumerate(kinds)),
    )
