"""Every atom of CVXPY, as a function of variables and as a function of parameters."""

import inspect

import cvxpy as cp
import numpy as np
import pytest
import torch

from optlayers import PDHG, ConvexLayer
from optlayers._canon import Program
from optlayers._canon.validation import collect_nodes
from tests.canon.catalogue import AFFINE, CURVED, GEOMETRIC, OF_PARAMETERS, OF_VARIABLES
from tests.canon.reference import agree, randn, solve_with_cvxpy

WITH_VARIABLES = AFFINE | CURVED | OF_VARIABLES | GEOMETRIC
WITH_PARAMETERS = AFFINE | CURVED | GEOMETRIC | OF_PARAMETERS
FLAGS = np.array([False, True, False, True])


def proximal(name, in_constraint=False):
    """The problem of a point near p where the atom is small, which has one solution."""
    case, gp = WITH_VARIABLES[name], name in GEOMETRIC
    x = cp.Variable(case.point.shape, pos=gp, **case.attributes)
    p = cp.Parameter(case.point.shape, pos=gp, complex=np.iscomplexobj(case.point))
    f = case.build(x)
    if f.is_complex():
        f = cp.real(f) + 2 * cp.imag(f)
    weights = np.random.default_rng(0).uniform(0.2, 0.6, f.shape)
    cost = cp.sum(cp.multiply(weights, f if gp or f.is_convex() else -f))
    distance = cp.sum(x / p + p / x) if gp else cp.sum_squares(x - p)
    if not in_constraint:
        return cp.Problem(cp.Minimize(cost + distance)), p, x
    bound = cp.Variable(pos=gp)
    return cp.Problem(cp.Minimize(bound + distance), [cost <= bound]), p, x


def direction(point):
    step = randn(20, *point.shape)
    return step + 1j * randn(21, *point.shape) if np.iscomplexobj(point) else step


@pytest.mark.parametrize("name", WITH_VARIABLES)
def test_layer_matches_clarabel_and_finite_differences(name):
    problem, p, x = proximal(name)
    point, gp, step = WITH_VARIABLES[name].point, name in GEOMETRIC, 1e-3
    layer = ConvexLayer(problem, [p], [x], gp=gp, backend=PDHG(tolerance=1e-9, fallback=True))
    along = torch.tensor([0, step, -step], dtype=torch.float64, requires_grad=True)
    nudges = along.reshape(3, *[1] * point.ndim) * torch.tensor(direction(point))
    (solutions,) = layer(torch.tensor(point) + nudges)
    (expected,), _ = solve_with_cvxpy(problem, [p], [point], [x], gp)
    np.testing.assert_allclose(solutions[0].detach(), expected, atol=1e-4)

    losses = (solutions * torch.tensor(direction(point) + 1)).real.flatten(1).sum(1)
    (slope,) = torch.autograd.grad(losses[0], along)
    difference = (losses[1] - losses[2]).item() / (2 * step)
    assert slope[0].item() == pytest.approx(difference, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize(
    "name",
    [
        "huber",
        "square",
        "sum_squares",
        "var",
        "quad_form",
        "quad_form complex",
        "quad_form concave",
    ],
)
def test_quadratic_atom_in_a_constraint(name):
    problem, p, x = proximal(name, in_constraint=True)
    agree(problem, {p: WITH_VARIABLES[name].point}, [x], tolerance=1e-4)


def of_parameter(name):
    """A program whose b is an atom's value: the real parts, and then any imaginary ones."""
    case = WITH_PARAMETERS[name]
    p = cp.Parameter(case.point.shape, pos=name in GEOMETRIC, **case.attributes)
    f = case.build(p)
    y = cp.Variable(f.shape, complex=f.is_complex())
    return Program(cp.Problem(cp.Minimize(0), [y == f]), [p], [y]), p, f


@pytest.mark.parametrize("name", WITH_PARAMETERS)
def test_atom_of_a_parameter_has_its_value(name):
    program, p, f = of_parameter(name)
    points = np.stack([WITH_PARAMETERS[name].point * factor for factor in (1, 0.9)])
    for found, point in zip(program.cone_data([torch.tensor(points)]).b, points, strict=True):
        p.value = point
        value = np.ravel(f.value)
        expected = np.r_[value.real, value.imag] if f.is_complex() else value.real
        np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("name", WITH_PARAMETERS)
def test_atom_of_a_parameter_takes_nan_and_empty_batches(name):
    program, point = of_parameter(name)[0], torch.tensor(WITH_PARAMETERS[name].point)
    good, bad = program.cone_data([torch.stack([point, point * np.nan])]).b
    assert good.isfinite().all()
    assert bad.isnan().any()
    assert len(program.cone_data([point[None][:0]]).b) == 0


def logical(p):
    return cp.hstack(
        [cp.logic.Not(p), *(f(p, FLAGS) for f in (cp.logic.And, cp.logic.Or, cp.logic.Xor))]
    )


def test_logic_of_boolean_parameters():
    p, y = cp.Parameter(4, boolean=True), cp.Variable(16)
    program = Program(cp.Problem(cp.Minimize(0), [y == logical(p)]), [p], [y])
    table = program.cone_data([torch.tensor([[0, 0, 1, 1]]).double()]).b.reshape(4, 4)
    assert table.tolist() == [[1, 1, 0, 0], [0, 0, 0, 1], [0, 1, 1, 1], [0, 1, 1, 0]]


def test_catalogue_holds_every_atom():
    def descendants(kind):
        return {d for child in kind.__subclasses__() for d in {child, *descendants(child)}}

    problems = [proximal(name)[0] for name in WITH_VARIABLES]
    problems += [cp.Problem(cp.Minimize(0), [of_parameter(name)[2] == 0]) for name in OF_PARAMETERS]
    problems.append(cp.Problem(cp.Minimize(cp.sum(logical(cp.Parameter(4, boolean=True))))))
    used = {
        kind for p in problems for node in collect_nodes(p).values() for kind in type(node).__mro__
    }
    concrete = {kind for kind in descendants(cp.atoms.atom.Atom) if not inspect.isabstract(kind)}
    concrete = {kind for kind in concrete if kind.__module__.startswith("cvxpy")}
    missing = {kind.__name__ for kind in concrete - used if not kind.__name__.endswith("_wrap")}
    quasiconvex = {"dist_ratio", "gen_lambda_max", "length"}
    assert missing == quasiconvex | {"conv", "SymbolicQuadForm"}  # deprecated, and internal
