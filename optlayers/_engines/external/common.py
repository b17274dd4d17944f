"""What outside solvers need around them: data in good units, a check, and a way to interrupt."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from optlayers._conic.cones import project_onto_dual
from optlayers._conic.constants import INFEASIBLE, STATUS, UNBOUNDED, UNCONVERGED
from optlayers._conic.matvec import outer
from optlayers._conic.optimality import OptimalityTest, verify
from optlayers._conic.scaled import scale
from optlayers._conic.standard_form import ConeData, Pattern, Point, Result
from optlayers._support.batches import divide, norm_inf

T = TypeVar("T")
POLL_SECONDS = 0.1  # on Windows, a wait without a timeout does not hear Ctrl-C


class Units(NamedTuple):
    """Sizes of the entries of x and y, and of the objective, with one row a sample.

    Outside solvers have absolute tolerances and limit their own scaling, so they are given the
    problem in these units, where the data and the solution are about one.
    """

    x: Tensor
    y: Tensor
    cost: Tensor

    @classmethod
    def of(
        cls, pattern: Pattern, data: ConeData, point: Point | None = None, coarse: bool = False
    ) -> "Units":
        """Units for finite data, from a point near the solution if there is one.

        With `coarse`, like samples that share P and A still do in these units, to the bit.
        """
        problem = scale(pattern, data)
        cost, curvature = norm_inf(problem.q), norm_inf(problem.curvature)
        if point is None:
            # The median, since a few huge bounds often stand for none at all.
            hints = (problem.minus_b.abs(), divide(cost, curvature))
            sizes = torch.cat([hint.expand(data.batch, -1) for hint in hints], 1)
            X = sizes.where(sizes > 0, torch.nan).nanmedian(1, keepdim=True).values.nan_to_num(1)
            Y = torch.maximum(cost, X * curvature)
            Y = Y.where(Y > 0, 1)
        else:
            X, Y = OptimalityTest.of(problem).sizes(problem.scaling.apply(point))
        if coarse:
            X, Y = _power_of_four(X), _power_of_four(X) * _power_of_four(Y / X)
        return cls(problem.scaling.column * X, problem.scaling.row * Y, X * Y)

    def express(self, pattern: Pattern, data: ConeData) -> ConeData:
        """The data in these units. Every part has a row for each sample."""
        factors = (
            outer(self.x, self.x, pattern.P_rows, pattern.P_columns),
            self.x,
            outer(self.y, self.x, pattern.A_rows, pattern.A_columns),
            self.y,
        )
        return ConeData(*(part * f / self.cost for part, f in zip(data, factors, strict=True)))

    def restore(self, point: Point) -> Point:
        return Point(point.x * self.x, point.y * self.y)


def _power_of_four(size: Tensor) -> Tensor:
    """The nearest. A product with it has no rounding error."""
    return torch.ldexp(torch.ones_like(size), 2 * (size.log2() / 2).round().int())


def verify_external(pattern: Pattern, data: ConeData, point: Point, tolerance: float) -> Result:
    """What a solver's x and y really are: a solution, a proof that there is none, or neither."""
    x, y = (part.nan_to_num(0, 0, 0) for part in point)
    y = project_onto_dual(pattern.cones, y)
    info = verify(pattern, data, Point(x, y), tolerance)
    if (is_open := info[:, STATUS] == UNCONVERGED).any():
        test = OptimalityTest.of(scale(pattern, data))
        ray = test.ray(test.problem.scaling.apply(Point(x, y)))
        info[is_open & test.proves_unbounded(ray.x)[:, 0], STATUS] = UNBOUNDED
        info[is_open & test.proves_infeasible(ray.y)[:, 0], STATUS] = INFEASIBLE
    return Result(x, y, info)


def interruptibly(work: Callable[[threading.Event], T]) -> T:
    """Run foreign code on a thread of its own, so that Ctrl-C is heard while it runs.

    The event is set when nobody waits for the result any more. The thread also starts with
    autograd in its plain state, whatever mode or operator the caller is in.
    """
    abandoned, future = threading.Event(), Future[T]()

    def run() -> None:
        try:
            future.set_result(work(abandoned))
        except BaseException as error:
            future.set_exception(error)

    try:
        threading.Thread(target=run).start()
        while not wait([future], POLL_SECONDS).done:
            pass
        return future.result()
    finally:
        abandoned.set()


def is_panic(error: BaseException) -> bool:
    """Whether Clarabel's Rust code gave up. Its error cannot be imported, and is no Exception."""
    return type(error).__name__ == "PanicException"
