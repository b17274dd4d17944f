"""The point that a solve starts from."""

from collections.abc import Callable

from optlayers._call.inputs import Batch
from optlayers._conic.standard_form import Pattern, Point
from optlayers.solution import Solution


def read_option(warm_start: Solution | bool | None) -> Point | bool:
    """A call's `warm_start`, as a point or as whether to start from the last."""
    if warm_start is None or isinstance(warm_start, bool):
        return bool(warm_start)
    if isinstance(warm_start, Solution):
        return False if warm_start._point is None else warm_start._point
    raise TypeError(
        "warm_start must be True, False or a Solution from layer.solve, "
        f"not {type(warm_start).__name__}."
    )


class WarmStart:
    """All that a layer keeps of a call.

    Attributes:
        last: The last call's point, or a function that gives it, as few calls ask for it. It is
            only ever replaced whole, so threads need no lock.
    """

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern
        self.last: Point | Callable[[], Point] | None = None

    def find(self, batch: Batch, warm_start: Point | bool) -> Point | None:
        """The flat point to start from, or None if there is none that fits this batch."""
        point = self.last if warm_start is True else warm_start
        if callable(point):
            point = point()  # which is flat and on the CPU
            if point.x.shape[0] == batch.size and batch.tensors[0].is_cpu:
                return point
        if not isinstance(point, Point) or point.x.is_meta:
            return None
        pattern, device = self._pattern, batch.device
        if (point.x.shape[-1], point.y.shape[-1]) != (pattern.n, pattern.m):
            return None
        if warm_start is not True:  # a `Solution` keeps its point in the form that pickles have
            point = pattern.rotate_point(point)
        axes = point.x.shape[:-1]
        if axes.numel() != batch.size:
            try:
                point = Point(*(part.expand(*batch.shape, -1) for part in point))
            except RuntimeError:
                return None
        flat = (part.reshape(batch.size, part.shape[-1]) for part in point)
        return Point(*(part.to(device, copy=True).contiguous() for part in flat))
