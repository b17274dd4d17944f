"""A factor of a semidefinite matrix of parameters, which torch computes at each call."""

import numpy as np
import torch
from torch import Tensor

from optlayers._canon.parameters import SLACK
from optlayers._canon.sources import Sources
from optlayers._canon.terms import Terms

# A root has no derivative at zero, so an eigenvalue counts as at least this fraction of the
# largest. That is about the rounding error of the eigenvalues themselves.
FLOOR = 1e-14


def root_terms(sources: Sources, matrix: Terms) -> Terms:
    """R with R'R equal to a matrix. That of a diagonal matrix stays diagonal."""
    rows, columns = matrix.coordinates
    if matrix.is_complex or not np.array_equal(rows, columns):
        return sources.compute(_root, [matrix], matrix.shape)
    places = np.unique(matrix.entry)
    roots = sources.compute(_entrywise_root, [matrix.take(places)], places.shape)
    return roots.move(matrix.shape, places[roots.entry])


def _entrywise_root(diagonal: Tensor) -> Tensor:
    fixed = diagonal.detach()
    largest = fixed.abs().amax(-1, keepdim=True)
    least = FLOOR * torch.where(largest > 0, largest, FLOOR)
    lifted = torch.where(fixed > 0, fixed, least).where(fixed >= -SLACK * largest, torch.nan)
    return (lifted + (diagonal - fixed)).sqrt()


def _root(matrix: Tensor) -> Tensor:
    """Cholesky's factor in the eigenbasis, or NaN if the matrix is plainly not semidefinite."""
    matrix = (matrix + matrix.mH) / 2
    fixed = matrix.detach().nan_to_num(0, 0, 0)
    # A unit diagonal undoes the units of each row. A row that rounding may dominate is not raised
    # so far, as that would make its noise a large negative eigenvalue.
    sizes = fixed.diagonal(dim1=-2, dim2=-1).real.clamp(min=0)
    largest = sizes.amax(-1, keepdim=True)
    largest = torch.where(largest > 0, largest, FLOOR)
    units = torch.where(sizes > 0, sizes, largest).sqrt()
    lowest = torch.linalg.eigvalsh(_scaled(fixed, units))[..., :1]
    units = torch.where(lowest >= -SLACK, units, largest.sqrt())

    values, vectors = torch.linalg.eigh(_scaled(fixed, units))
    is_valid = values[..., :1] >= -2 * SLACK * torch.linalg.vector_norm(
        values, dim=-1, keepdim=True
    )
    values = values.maximum(FLOOR * values[..., -1:].clamp(min=1))
    change = vectors.mH @ _scaled(matrix - fixed, units) @ vectors
    factor = torch.linalg.cholesky_ex(torch.diag_embed(values) + change).L
    return torch.where(is_valid[..., None], (vectors @ factor).mH * units[..., None, :], torch.nan)


def _scaled(matrix: Tensor, units: Tensor) -> Tensor:
    return matrix / (units[..., :, None] * units[..., None, :])
