"""Every use of torch's private names: the first place to look when torch changes."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.autograd import forward_ad
from torch.nn.modules import module
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

__all__ = ["tree_leaves", "tree_map", "tree_map_only"]

in_functorch = torch._C._are_functorch_transforms_active
outside_transforms = temporarily_clear_interpreter_stack  # where `unwrapped` tensors stay plain
is_legacy_batched = _functorch.is_legacy_batchedtensor  # under `is_grads_batched=True`


def in_transform() -> bool:
    """Whether a transform of `torch.func`, or forward mode, is at work anywhere."""
    return in_functorch() or forward_ad._current_level >= 0


def is_plain() -> bool:
    """Whether this is ordinary eager code. A tracer would record its answers as constants."""
    return not (
        torch.compiler.is_compiling()
        or in_transform()
        or torch._C._is_tracing()
        or torch._C._len_torch_dispatch_stack()
    )


def plain_apply(function: type[torch.autograd.Function]) -> Callable:
    """`function.apply` for plain code, without the Python that looks for transforms."""
    return super(torch.autograd.Function, function).apply  # type: ignore[misc]


def is_transformed(v: Tensor) -> bool:
    """Whether this tensor is under `torch.func`, or has a forward-mode tangent."""
    return in_functorch() or forward_ad.unpack_dual(v).tangent is not None


def is_tracked(v: Tensor) -> bool:
    """Whether a derivative in v may be asked for."""
    return (v.requires_grad and torch.is_grad_enabled()) or is_transformed(v)


def has_derivative(v: Tensor) -> bool:
    """Whether v itself carries a graph or a tangent, or a transform's wrapper that may."""
    return (
        v.requires_grad
        or _functorch.is_functorch_wrapped_tensor(v)
        or forward_ad.unpack_dual(v).tangent is not None
    )


def unwrapped(v: Tensor) -> Tensor:
    """The value of a tensor that is not mapped, free of every kind of derivative."""
    return torch.func.debug_unwrap(v).detach()


def as_list(v: Tensor) -> list:
    """`v.tolist()`, which torch 2.8 refuses under `torch.func`. v must not be mapped."""
    if not in_functorch():
        return v.tolist()
    with outside_transforms():
        return unwrapped(v).tolist()


def is_vmapped(v: Tensor) -> bool:
    """Whether v has a hidden batch axis, so that Python cannot branch on its values."""
    if not _functorch.is_functorch_wrapped_tensor(v):
        return is_legacy_batched(v)
    return _functorch.is_batchedtensor(v) or is_vmapped(_functorch.get_unwrapped(v))


def forward_mode_enabled() -> AbstractContextManager:
    """Torch runs a `jvp` rule with forward mode off, which makes an outer `jvp` of it zero."""
    return forward_ad._set_fwd_grad_enabled(True)


@contextmanager
def global_forward_hook(hook: Callable) -> Iterator[None]:
    """A hook with keywords on all modules. Torch's handle leaves a flag, of which Dynamo warns."""
    with module.register_module_forward_hook(hook, with_kwargs=True) as handle:
        try:
            yield
        finally:
            module._global_forward_hooks_with_kwargs.pop(handle.id, None)
