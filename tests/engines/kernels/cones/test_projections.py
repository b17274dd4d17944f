"""Each cone's kernel against its torch twin."""

import numpy as np
import pytest
import torch

from optlayers._conic.cones import Cones, project_onto_dual, projection_jacobian
from optlayers._engines.kernels.cones import product
from optlayers._engines.kernels.engine import cone_layout
from optlayers._engines.kernels.simd import elementary
from optlayers._engines.kernels.simd.compiler import entry
from optlayers._engines.kernels.simd.lanes import WIDTH
from optlayers._engines.kernels.simd.spans import (
    Arena,
    as_lanes,
    gather,
    new_buffer,
    scatter,
    spans,
    take,
)

CONES = {
    "zero": Cones(zero=3),
    "nonnegative": Cones(nonnegative=4),
    "second-order": Cones(second_order=(1, 2, 3, 9)),
    "semidefinite": Cones(semidefinite=(1, 2, 5)),
    "exponential": Cones(exponential=3),
    "power": Cones(power=(0.05, 0.3, 0.5, 0.9)),
    "all": Cones(2, 3, (4, 7), (3,), 2, (0.4,)),
}


@entry
def project_group(layout, buffer, used, samples, points, directions):
    arena, cones, rows = Arena(as_lanes(buffer), spans(used)), spans(layout), spans(samples)
    v, z = take(arena, points.shape[1]), take(arena, points.shape[1])
    D = product.new_operator(cones, arena)
    gather(v, points, rows)
    gather(z, directions, rows)
    product.project(cones, v, v, D)
    product.apply(cones, D, D.spectrum, z, z)
    scatter(v, points, rows)
    scatter(z, directions, rows)


def project(cones, points, directions, room=2000):
    """Π(v) and Dz."""
    layout, (v, z) = cone_layout(cones), (points.copy(), directions.copy())
    for samples in np.arange(len(v)).reshape(-1, WIDTH):
        project_group(layout, new_buffer(room, WIDTH), np.zeros(1, np.intp), samples, v, z)
    return v, z


def random_points(cones, orders):
    rng = np.random.default_rng(orders)
    v, z = rng.standard_normal((2, 400, cones.rows))
    return v * 10 ** rng.uniform(-orders, orders, v.shape), z


@pytest.mark.parametrize("orders", [0, 2, 8])
@pytest.mark.parametrize("name", CONES)
def test_projection_is_that_of_torch(name, orders):
    v, z = random_points(CONES[name], orders)
    size = np.abs(v).max(1, keepdims=True)
    want = project_onto_dual(CONES[name], torch.tensor(v)).numpy()
    np.testing.assert_allclose(project(CONES[name], v, z)[0] / size, want / size, atol=1e-13)


@pytest.mark.parametrize("orders", [0, 2])
@pytest.mark.parametrize("name", CONES)
def test_jacobian_is_that_of_torch(name, orders):
    v, z = random_points(CONES[name], orders)
    want = projection_jacobian(CONES[name], torch.tensor(v))(torch.tensor(z)).numpy()
    np.testing.assert_allclose(project(CONES[name], v, z)[1], want, atol=1e-8)


@pytest.mark.parametrize("name", CONES)
def test_axes_and_faces(name):
    cones = CONES[name]
    v = np.random.default_rng(0).integers(-1, 2, (400, cones.rows)).astype(float)
    projected, bent = project(cones, v, np.ones_like(v))
    np.testing.assert_allclose(
        projected, project_onto_dual(cones, torch.tensor(v)).numpy(), atol=1e-13
    )
    assert (np.linalg.norm(bent, axis=1) <= np.sqrt(cones.rows) + 1e-12).all()


def test_a_nan_stays_in_its_lane():
    v, z = random_points(CONES["all"], 0)
    clean = project(CONES["all"], v, z)
    v[::WIDTH] = np.nan
    for got, want in zip(project(CONES["all"], v, z), clean, strict=True):
        np.testing.assert_array_equal(got[~np.isnan(v[:, 0])], want[~np.isnan(v[:, 0])])


def test_running_out_of_workspace_is_an_error():
    with pytest.raises(MemoryError, match="workspace"):
        project(CONES["all"], *random_points(CONES["all"], 0), room=50)


@entry
def exponentials_and_logarithms(first, second):
    a, b = as_lanes(first), as_lanes(second)
    for i in range(len(a)):
        a[i], b[i] = elementary.exp(a[i]), elementary.log(b[i])


@pytest.mark.parametrize("width", [1, WIDTH // 2, WIDTH])
def test_elementary_functions_are_right_to_the_last_digits(width):
    rng, a, b = np.random.default_rng(0), new_buffer(500, width), new_buffer(500, width)
    a[:] = rng.uniform(-7, 7, a.shape) * 10.0 ** rng.integers(-9, 3, a.shape)
    b[:] = np.exp(0.98 * a)
    want = np.exp(a), np.log(b)
    exponentials_and_logarithms(a, b)
    np.testing.assert_allclose((a, b), want, rtol=1e-15)
