import numpy as np
import pytest
import torch

from optlayers._conic.operators import Dense, Diagonal, Sparse, absolute, operator


@pytest.mark.parametrize("batch", [1, 3])
@pytest.mark.parametrize(
    ("kind", "shape", "entries"),
    [(Dense, (5, 7), 12), (Sparse, (90, 70), 60), (Diagonal, (6, 6), 4)],
)
def test_every_storage_acts_as_the_matrix(kind, shape, entries, batch):
    rng = np.random.default_rng(0)
    rows, columns = np.unravel_index(rng.permutation(np.prod(shape))[:entries], shape)
    if kind is Diagonal:
        rows = columns = rng.permutation(6)[:entries]
    values, x, y = (
        torch.randn(*size).double() for size in ((batch, entries), (3, shape[1]), (3, shape[0]))
    )
    matrix = torch.zeros(batch, *shape).double()
    matrix[:, rows, columns] = values
    A = operator(rows, columns, shape, batch == 1, values)

    assert isinstance(A, kind)
    close = torch.testing.assert_close
    close(A.dense(), matrix)
    close(A.times(x, plus=y[:1]), (matrix @ x[:, :, None])[:, :, 0] + y[:1])
    close(A.T.times(y), (y[:, None] @ matrix)[:, 0])
    close(A.scaled(y, x).dense(), y[:, :, None] * matrix * x[:, None])
    close(absolute(A).T.row_maxima(), matrix.abs().amax(1))
