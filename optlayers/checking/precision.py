"""Running a function in double precision that was not written for it."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


def is_inexact(value: Any) -> bool:
    return isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex())


def double_of(tensor: Tensor) -> torch.dtype:
    return torch.promote_types(tensor.dtype, torch.float64)


def widen(tensor: Tensor) -> Tensor:
    """A dense tensor in double precision on the CPU, where all the comparing is done."""
    return tensor.detach().to_dense().to("cpu").to(double_of(tensor))


class Promotion(TorchFunctionMode):
    """Where a double meets a narrower tensor, such as a closure's weights, widen that one too."""

    def __torch_function__(
        self, function: Callable, types: Any, args: Sequence = (), kwargs: dict | None = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        tensors = filter(is_inexact, (*args, *kwargs.values()))
        # What writes to its argument or differentiates by it must get the tensor itself.
        by_identity = name.endswith("_") and "matmul" not in name
        by_identity |= "out" in kwargs or name in ("grad", "backward")
        if not by_identity and any(tensor.dtype == double_of(tensor) for tensor in tensors):
            args = [_promoted(value) for value in args]
            kwargs = {key: _promoted(value) for key, value in kwargs.items()}
        return function(*args, **kwargs)


def _promoted(value: Any) -> Any:
    return value.to(double_of(value)) if is_inexact(value) else value
