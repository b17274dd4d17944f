"""MINRES for a batch of symmetric systems, which may be indefinite or singular.

Paige and Saunders, "Solution of sparse indefinite systems of linear equations" (1975).
"""

from collections.abc import Callable

import torch
from torch import Tensor

from optlayers._conic.constants import CHECK_EVERY
from optlayers._support.batches import divide, inner, norm_2


def minres(
    times: Callable[[Tensor], Tensor], right: Tensor, tolerance: float, limit: int
) -> Tensor:
    """Minimize ‖Kz - right‖, until that or its gradient is a fraction `tolerance` of its terms.

    K is given by its product `times`, and has a norm of about one.
    """
    residual = size = norm_2(right)
    basis, zeros = divide(right, size), torch.zeros_like(right)
    solution = old_basis = direction = old_direction = zeros
    # The last two Givens rotations of the Lanczos matrix, and its last subdiagonal entry.
    sine = old_sine = coupling = torch.zeros_like(size)
    cosine = old_cosine = torch.ones_like(size)
    going = size > 0
    for iteration in range(1, limit + 1):
        image = torch.addcmul(times(basis), coupling, old_basis, value=-1)
        diagonal = inner(basis, image)
        image = torch.addcmul(image, diagonal, basis, value=-1)
        far, rotated = old_sine * coupling, old_cosine * coupling
        near, pivot = cosine * rotated + sine * diagonal, cosine * diagonal - sine * rotated
        coupling = norm_2(image)
        # A system with no solution is left at its least-squares point, before the iterates grow.
        going = going & (torch.hypot(pivot, cosine * coupling) > tolerance**0.75)
        inverse = divide(going.to(size.dtype), torch.hypot(pivot, coupling))
        old_cosine, old_sine, cosine, sine = cosine, sine, pivot * inverse, coupling * inverse
        new_direction = (basis - near * direction - far * old_direction) * inverse
        old_direction, direction = direction, new_direction
        solution = torch.addcmul(solution, cosine * residual, direction)
        residual = -sine * residual
        old_basis, basis = basis, image * divide(going.to(size.dtype), coupling)
        going = going & (residual.abs() > tolerance * size)
        if iteration % CHECK_EVERY == 0 and not going.any():
            break
    return solution
