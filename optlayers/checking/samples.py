"""A call of a convex layer, as one problem and its answer for each sample, in NumPy."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from optlayers._call.inputs import Packed, bind
from optlayers._canon.parameters import support
from optlayers.checking import layers
from optlayers.checking.domain import typical_size
from optlayers.checking.formulas import Arrays
from optlayers.checking.precision import widen
from optlayers.solution import Status


class Sample(NamedTuple):
    values: Arrays  # of the parameters
    point: Arrays  # all the problem's variables, as the solver left them
    outputs: dict[int, np.ndarray]  # those that the call returned, by their places in the point
    status: Status
    value: float
    given: float  # the least of the inputs' typical sizes
    rounding: float  # of the inputs and outputs


class Answers:
    """The samples of a call, by their flat index."""

    def __init__(self, call: layers.Call) -> None:
        layer, inputs, named = call
        self._batch = batch = bind(layer._program.parameters, inputs, named)
        self.size, self._parameters = batch.size, layer._definition.parameters
        self._values = [widen(v).expand(self.size, *v.shape[1:]) for v in batch.flatten()]
        dtypes = [batch.dtype, *(t.dtype for t in batch.tensors if t.is_floating_point())]
        self._rounding = max(torch.finfo(dtype).eps for dtype in dtypes)

        solution = layer.solve(*inputs, **named)
        self._status, self._value = self._flat(solution.status), self._flat(solution.value)
        assert solution._point is not None
        x = widen(solution._point.x).reshape(self.size, -1)
        variables = layer._definition.problem.variables()
        self._point = [self._flat(layer._program.read(v, x), v.shape) for v in variables]

        returned = layers.call(layer, inputs, named)
        if [y.shape for y in returned] != [y.shape for y in solution.variables]:
            returned = solution.variables  # a subclass returns something of its own
        places = {id(variable): i for i, variable in enumerate(variables)}
        pairs = zip(layer._definition.variables, returned, strict=True)
        self._outputs = {places[id(v)]: self._flat(y, v.shape) for v, y in pairs if id(v) in places}

    def _flat(self, tensor: Tensor, shape: tuple[int, ...] = ()) -> np.ndarray:
        return widen(tensor).resolve_conj().reshape(self.size, *shape).numpy()

    def __getitem__(self, i: int) -> Sample:
        values = [value[i].resolve_conj() for value in self._values]
        return Sample(
            values=list(map(_dense, self._parameters, self._batch.slots, values)),
            point=[np.asarray(x[i]) for x in self._point],
            outputs={place: np.asarray(y[i]) for place, y in self._outputs.items()},
            status=Status(int(self._status[i])),
            value=float(self._value[i]),
            given=min((float(typical_size(value, 0)) for value in values), default=1.0),
            rounding=self._rounding,
        )

    def place(self, i: int) -> tuple[int, ...] | None:
        """A sample's index in the batch, if there is one."""
        shape = self._batch.shape
        return tuple(map(int, np.unravel_index(i, shape))) if shape else None


def _dense(leaf: Any, slot: Any, value: Tensor) -> np.ndarray:
    kept = support(leaf)
    if kept is None or not isinstance(slot, Packed):
        return value.numpy()
    whole = np.zeros(leaf.shape, value.numpy().dtype)
    whole.flat[kept] = value.numpy()
    return whole
