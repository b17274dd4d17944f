"""`Solution.method` names what answered each sample."""

import dataclasses
import pickle

import cvxpy as cp
import pytest
import torch

from optlayers import ADMM, PDG, PDHG, ConvexLayer
from tests.support.layers import budget_layer, double


def cheapest(**options):
    x, cost = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cost @ x), [x >= 0, cp.sum(x) == 1])
    return ConvexLayer(problem, [cost], [x], **options)


@pytest.mark.parametrize(
    ("backend", "names"),
    [
        ("pdhg", {"interior_point"}),
        (PDHG(steps=5), {"pdhg"}),
        (PDHG(engine="torch"), {"pdhg", "newton"}),
        (ADMM(), {"admm"}),
        (PDG(), {"pdg"}),
        (PDHG(max_iterations=1, fallback=True), {"clarabel"}),
        ("cvxpylayers", {"cvxpylayers", "cvxpylayers+newton"}),
    ],
)
def test_every_backend_names_its_method(backend, names):
    method = cheapest(backend=backend).solve(1 + torch.rand(2, 2, 3, dtype=torch.float64)).method
    assert method.shape == (2, 2) and set(method.flat) <= names


def test_each_sample_has_a_method_of_its_own():
    method = budget_layer().solve(double([0.3, 0.1]), double([1, -1, torch.nan])).method
    assert method[0] in ("pdhg", "newton") and method[1:].tolist() == ["interior_point", "unknown"]


def test_a_pickle_keeps_the_method_and_an_older_one_has_none():
    solution = cheapest().solve(double([1, 2, 3]))
    assert pickle.loads(pickle.dumps(solution)).method == "interior_point"
    older = dataclasses.replace(solution)
    del vars(older)["_method"]
    assert pickle.loads(pickle.dumps(older)).method == "unknown"


def test_a_solution_prints_its_statuses_by_name():
    layer, point = budget_layer(), double([0.3, 0.1])
    assert "status=OPTIMAL," in repr(layer.solve(point, 1.0))
    assert "status=[OPTIMAL, INFEASIBLE]," in repr(layer.solve(point, double([1, -1])))
    assert "status=<30 OPTIMAL, 10 INFEASIBLE>," in repr(layer.solve(point, [1, 1, -1, 1] * 10))
