import dataclasses
import math
import pickle

import numpy as np
import pytest

from optlayers import ADMM, PDG, PDHG, CVXPYLayers
from optlayers.settings import resolve


def test_names_stand_for_settings():
    assert resolve("auto") == PDHG(fallback=True)
    assert resolve("pdhg") == PDHG() != ADMM()
    assert resolve("unrolled") == PDHG(gradient="unrolled")
    assert resolve("cvxpylayers") == CVXPYLayers()


@pytest.mark.parametrize(("backend", "error"), [("scs", ValueError), (PDHG, TypeError)])
def test_an_unknown_backend_lists_the_known_ones(backend, error):
    with pytest.raises(error, match=r"'auto', 'pdhg'.*ADMM\(\)"):
        resolve(backend)


@pytest.mark.parametrize("kind", [PDHG, ADMM, PDG])
@pytest.mark.parametrize(
    ("fields", "error", "blamed"),
    [
        ({"tolerance": 0}, ValueError, "tolerance"),
        ({"tolerance": 1}, ValueError, "tolerance"),
        ({"tolerance": math.nan}, ValueError, "tolerance"),
        ({"tolerance": "1e-6"}, TypeError, "tolerance"),
        ({"precision": "float32"}, ValueError, "tolerance"),
        ({"max_iterations": 0}, ValueError, "max_iterations"),
        ({"max_iterations": 10**30}, ValueError, "max_iterations"),
        ({"max_iterations": 2.5}, TypeError, "max_iterations"),
        ({"time_limit": -1}, ValueError, "time_limit"),
        ({"steps": True}, TypeError, "steps"),
        ({"gradient": "exact"}, ValueError, "gradient"),
        ({"engine": "gpu"}, ValueError, "engine"),
        ({"fallback": "no"}, ValueError, "fallback"),
        ({"fallback": True, "steps": 5}, ValueError, "steps"),
        ({"fallback": True, "gradient": "unrolled"}, ValueError, "gradient"),
    ],
)
def test_a_bad_field_is_named(kind, fields, error, blamed):
    with pytest.raises(error, match=f"{kind.__name__}: {blamed} must be"):
        kind(**fields)


def test_settings_are_frozen_plain_values():
    settings = PDHG(tolerance=np.float64(1e-5), steps=np.int64(3))
    assert repr(settings) == "PDHG(tolerance=1e-05, steps=3)"
    assert pickle.loads(pickle.dumps(settings)) == settings
    with pytest.raises(dataclasses.FrozenInstanceError):
        settings.steps = 4
