import numpy as np
import pytest

from optlayers._conic.cones import Cones
from optlayers._conic.standard_form import Pattern

PLACES = {"P_rows": [0, 1], "P_columns": [0, 1], "A_rows": [0, 2], "A_columns": [1, 1]}


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"A_rows": [0, 3]}, "A is 3 by 2"),
        ({"A_columns": [-1, 0]}, "A is 3 by 2"),
        ({"P_rows": [0]}, "one length"),
        ({"A_rows": [2, 2]}, "two entries in one place"),
        ({"P_columns": [1, 1]}, "both of its triangles"),
        ({"A_rows": [0.0, 2.0]}, "integers"),
    ],
)
def test_a_bad_index_never_reaches_a_solver(change, complaint):
    places = {name: np.array(indices) for name, indices in (PLACES | change).items()}
    with pytest.raises((ValueError, TypeError), match=complaint):
        Pattern(2, Cones(nonnegative=3), **places)


@pytest.mark.parametrize(
    "cones", [Cones(zero=-1, nonnegative=4), Cones(second_order=(0, 3)), Cones(power=(1.5,))]
)
def test_an_impossible_cone_is_refused(cones):
    with pytest.raises(ValueError, match=r"impossible size|exponent"):
        Pattern(2, cones, **{name: np.array(indices) for name, indices in PLACES.items()})
