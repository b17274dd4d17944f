"""What a large matrix parameter costs: bounded least squares, built and run for one pass.

    python -m benchmarks.large_parameter [rows columns]

The yardstick is the matrix's Gram product with its Cholesky factorization.
"""

import sys
import time
from collections.abc import Callable

import cvxpy as cp
import torch

from benchmarks.growth import peak_megabytes
from optlayers import ConvexLayer


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def measure(rows: int, columns: int) -> str:
    x, A, b = cp.Variable(columns), cp.Parameter((rows, columns)), cp.Parameter(rows)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [x >= 0, x <= 1])
    matrix = torch.randn(rows, columns, dtype=torch.float64) / rows**0.5
    target = (matrix @ (2 * torch.rand(columns, dtype=torch.float64) - 0.5)).requires_grad_()
    band = matrix.triu(-1).tril(1) + torch.eye(rows, columns)
    yardstick = min(seconds(lambda: torch.linalg.cholesky_ex(matrix.T @ matrix)) for _ in range(3))
    layers, times = [], []

    def train(value: torch.Tensor) -> float:
        return seconds(lambda: layers[0](value, target)[0].sum().backward())

    def build_and_train() -> None:
        times.append(seconds(lambda: layers.append(ConvexLayer(problem, [A, b], [x]))))
        times.append(train(matrix.requires_grad_()))

    memory = peak_megabytes(build_and_train)
    return (
        f"{rows} by {columns}: {times[0]:.2f} s to build and {times[1]:.2f} s for a pass, "
        f"{sum(times) / yardstick:.1f} times the yardstick, in {memory:.0f} MB. Passed a band, "
        f"it takes {train(band):.3f} s at first and then {train(band):.3f} s."
    )


def main() -> None:
    rows, columns = map(int, sys.argv[1:] or (2000, 1500))
    torch.manual_seed(0)
    measure(300, 200)  # compiles or loads the kernels
    print(measure(rows, columns))


if __name__ == "__main__":
    main()
