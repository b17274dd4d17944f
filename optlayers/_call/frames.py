"""The arrays of a direct call's two passes, and the kernels that work on them.

Making these arrays and their views takes longer than a tiny problem does. So a route keeps the
frames of a small call for the next, and what leaves such a frame is a copy.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from optlayers._call.blocks import Blocks, Exports, Transfer, bind
from optlayers._call.inputs import Batch
from optlayers._call.routes import Route
from optlayers._canon import Program
from optlayers._conic.standard_form import Point, Result
from optlayers._engines.base import BoundSolve

_CPU = torch.device("cpu")


class Unusual(Exception):
    """The call needs the general route. `found` is the backend's result, if it got that far."""

    def __init__(self, found: Result | None = None) -> None:
        self.found = found


class Forward:
    """From the inputs to the outputs.

    Attributes:
        saved: The array that `Route.saved` describes.
        z: Its end, which `Route.point` describes.
    """

    def __init__(self, route: Route) -> None:
        tables, kept = route.tables, route.is_small
        self._to_data = Transfer(tables.data, route.sources, route.saved, kept, tables.constants)
        self.saved = self._to_data.target
        self.z = self.saved[-route.point.size :]
        *self._data, self._x, self._y, _ = route.unpack(self.saved)
        self._to_outputs = Transfer(tables.outputs, route.in_point, route.outputs, kept)
        self._to_outputs.point_at(self.z)
        flat, outputs = self._to_outputs.target, range(len(route.outputs.shapes))
        self._outputs = route.outputs.split(flat)
        self._export = Exports(flat, route.outputs, dict.fromkeys(outputs, route.dtype), kept)
        self._bound: dict[bool, BoundSolve | None] = {}  # for a cold start, and a warm one
        self._fixed_limits: dict[int, list[np.ndarray]] = {}

    def run(
        self, route: Route, batch: Batch, arguments: Sequence[Tensor], start: Point | None
    ) -> list[Tensor]:
        if not self._to_data.read(arguments):
            raise Unusual
        if route.unscreened:
            route.program.check(batch.flatten(), batch.shape)
        self._solve(route, start)
        self._to_outputs.run()
        if route.program.bounds:
            self._confine(route.program, batch)
        return self._export()

    def _confine(self, program: Program, batch: Batch) -> None:
        """Move the outputs within the bounds that their variables declare."""
        for i, bounds in program.bounds.items():
            if (limits := self._fixed_limits.get(i)) is None:
                values = batch.flatten() if bounds.reads_inputs else []
                sides = bounds.limits(values, batch.dtype, _CPU)
                limits = [side.numpy(force=True) for side in sides]
                if not bounds.reads_inputs:
                    self._fixed_limits[i] = limits
            rows = self._outputs[i].reshape(batch.size, *program.outputs[i].shape)
            np.minimum(np.maximum(rows, limits[0], out=rows), limits[1], out=rows)

    def _solve(self, route: Route, start: Point | None) -> None:
        """Write x and y, which are zero before."""
        x, y, warm, first = self._x, self._y, start is not None, None
        shape, rounding = route.batch.shape, route.batch.rounding
        if route.is_small and warm not in self._bound:
            self._bound[warm] = route.backend.bind_solve(self._data, (x, y), rounding, warm)
        if bound := self._bound.get(warm):
            if start is not None:
                x[:], y[:] = (part.numpy(force=True) for part in start)
            if (info := bound()) is None:
                return
            first = Result(*(torch.from_numpy(part.copy()) for part in (x, y, info)))
        found, optimal = route.backend.solve_arrays(self._data, start, shape, rounding, first)
        if not optimal:
            raise Unusual(Result(*map(torch.from_numpy, found)))
        x[:], y[:] = found[:2]


class Backward:
    """From the outputs' cotangents to the gradients of the arguments that want one."""

    def __init__(self, route: Route, wanted: Blocks, saved: np.ndarray) -> None:
        tables, point, kept = route.tables, route.point, route.is_small
        self._saved = saved.copy() if kept else saved
        *self._data, x, y, _ = route.unpack(self._saved)
        self._to_point = Transfer(tables.cotangents, route.in_outputs, point, kept)
        v, flat = np.zeros(point.size), np.empty(wanted.size)  # v is (u, w, 0)
        self._vectors = [x, y, *point.split(self._to_point.target)[:2], *point.split(v)[:2]]
        self._bound = kept and route.backend.bind_kkt(self._data, self._vectors)
        z = self._saved[-point.size :]
        arguments = *tables.gradient, flat, wanted.layout, z, v, point.layout, route.size
        self._to_gradients = bind("add_products", kept, *arguments)
        self._export = Exports(flat, wanted, route.arguments, kept)

    def run(
        self, route: Route, saved: np.ndarray, cotangents: Sequence[Tensor]
    ) -> list[Tensor | None] | None:
        """The gradients, or None if a cotangent has no memory to read."""
        if saved is not self._saved:
            self._saved[:] = saved
        if self._to_point.read(cotangents) is None:
            return None
        if not (self._bound and self._bound()):
            *given, u, w = self._vectors
            u[:], w[:] = route.backend.solve_kkt_arrays(self._data, given, route.batch.shape)
        self._to_gradients()
        return self._export()
