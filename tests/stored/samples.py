"""One object of every kind that users can store, and the outputs that each must give.

`python -m tests.stored.samples FOLDER` writes them. Run it once for a new format version, at the
commit that defines the version, and never again: later releases must open those very files.
"""

import math
import pickle
import re
import shutil
import sys
import tempfile
from pathlib import Path

import cvxpy as cp
import numpy as np
import torch

import optlayers
from optlayers import ADMM, PDG, PDHG, ConvexLayer, CVXPYLayers, DeclarativeLayer, SolveError
from optlayers.compat import CvxpyLayer
from optlayers.decisions import BlackBox, Perturbed, PerturbedFenchelYoung, SPOPlus
from optlayers.learned import LearnedSolver, certify
from optlayers.recipes.command import main

RECIPES = ("signal-recovery", "diet", "sum-rate")
SHORT_RUN = ("--data.batch_size", "16", "--trainer.max_epochs", "2")
PYTHON_BLOCK = re.compile(r"^( *)```python\b[^\n]*\n.*?^\1```\n", re.MULTILINE | re.DOTALL)


def numbers(*shape, start=0):
    """Fixed values with no pattern, which no random generator can change."""
    return (1.7 * torch.arange(start, start + math.prod(shape)).double() ** 2).sin().reshape(shape)


def least_squares(make=ConvexLayer, **options):
    x, A, b = cp.Variable(3), cp.Parameter((5, 3), name="A"), cp.Parameter(5, name="b")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [x >= -0.1, cp.norm(x) <= 0.6])
    return make(problem, [A, b], [x], **options)


def least_squares_inputs():
    return numbers(5, 3, start=1), numbers(4, 5, start=20)


def all_cones(**options):
    x, X = cp.Variable(3), cp.Variable((2, 2), PSD=True)
    p = cp.Parameter(3, name="p")
    cost = cp.sum_squares(x - p) + cp.sum(cp.exp(x)) + cp.sum(cp.inv_pos(x + 2)) + cp.trace(X)
    constraints = [X[0, 1] == x[0], cp.PowCone3D(x[1] + 2, x[2] + 2, 1.5, 0.3), cp.norm(x) <= 1]
    return ConvexLayer(cp.Problem(cp.Minimize(cost), constraints), [p], [x], **options)


def cheapest_corner():
    x, cost = cp.Variable(4), cp.Parameter(4)
    problem = cp.Problem(cp.Minimize(cost @ x), [x >= 0, cp.sum(x) == 1])
    return ConvexLayer(problem, [cost], [x])


def trained(method):
    solver = LearnedSolver(least_squares(), steps=6, method=method, width=8)
    solver.fit(lambda: (numbers(5, 3, start=1), torch.randn(16, 5).double()), batches=30)
    return solver


def quartic(x, p):
    return (x**4 / 4 + x**2 / 2 - p * x).sum(-1)


def failure():
    try:
        least_squares()(numbers(5, 3, start=1), torch.full((5,), math.nan))
    except SolveError as error:
        return error


def with_gradients(function, *inputs):
    leaves = [tensor.requires_grad_() for tensor in inputs]
    output = function(*leaves)
    output = output[0] if isinstance(output, tuple) else output
    weights = numbers(*output.shape, start=50)
    return [output.detach(), *torch.autograd.grad(output, leaves, weights)]


def solves(layer):
    return with_gradients(layer, *least_squares_inputs())


def solves_all_cones(layer):
    return with_gradients(layer, numbers(4, 3, start=5))


def configures(settings):
    return solves(least_squares(backend=settings))


def loads_weights(state):
    solver = LearnedSolver(least_squares(), steps=6, method="pdhg", width=8)
    solver.load_state_dict(state)
    return solves(solver)


def starts(solution):
    again = least_squares().solve(*least_squares_inputs(), warm_start=solution)
    return [*solution.variables, solution.value, solution.status, *again.variables]


def scores(loss):
    torch.manual_seed(0)
    true = [] if isinstance(loss, BlackBox | Perturbed) else [numbers(3, 4, start=30)]
    return with_gradients(lambda costs: loss(costs, *true), numbers(3, 4, start=3))


def solution():
    return least_squares().solve(*least_squares_inputs())


def unrolled(method, steps):
    return method(gradient="unrolled", steps=steps)


# For each file: what makes its object, and what gives that object's outputs.
SAMPLES = {
    **{
        f"layer-{name}": (lambda name=name: least_squares(backend=name), solves)
        for name in ("auto", "pdhg", "unrolled", "cvxpylayers")
    },
    **{
        f"steps-{kind.__name__}": (lambda k=kind: least_squares(backend=unrolled(k, 45)), solves)
        for kind in (PDHG, ADMM, PDG)
    },
    "steps-all-cones": (lambda: all_cones(backend=unrolled(PDHG, 45)), solves_all_cones),
    "layer-all-cones": (lambda: all_cones(on_failure="mask"), solves_all_cones),
    "settings-pdhg": (lambda: PDHG(tolerance=1e-9, engine="torch"), configures),
    "settings-cvxpylayers": (lambda: CVXPYLayers(max_iterations=5000), configures),
    "compat": (lambda: least_squares(CvxpyLayer, solver_args={"max_iters": 5000}), solves),
    "learned-pdhg": (lambda: trained("pdhg"), solves),
    "learned-admm": (lambda: trained("admm"), solves),
    "learned-state": (lambda: trained("pdhg").state_dict(), loads_weights),
    "certificate": (lambda: certify(least_squares(), solution(), *least_squares_inputs()), list),
    "solution": (solution, starts),
    "error": (failure, lambda error: [error.solution.status]),
    "declarative": (
        lambda: DeclarativeLayer(quartic),
        lambda layer: with_gradients(lambda p: layer(torch.zeros_like(p), p), numbers(2, 3)),
    ),
    **{
        f"loss-{kind.__name__}": (lambda kind=kind: kind(cheapest_corner()), scores)
        for kind in (SPOPlus, BlackBox, Perturbed, PerturbedFenchelYoung)
    },
    "report": (
        lambda: optlayers.gradcheck(least_squares(), *least_squares_inputs()),
        lambda report: [torch.tensor([report.ok, len(report.plot().axes[0].lines)])],
    ),
}


def train(name, out, *options):
    quiet = ("--trainer.enable_progress_bar", "false")
    assert main(["train", name, "--out", str(out), *quiet, *map(str, options)]) == 0


def predict(run, out):
    assert main(["predict", str(run), "--input", str(run / "test.npz"), "--out", str(out)]) == 0
    return np.load(out)


def write(folder):
    torch.manual_seed(0)
    outputs = {}
    for name, (make, use) in SAMPLES.items():
        stored = pickle.dumps(make())
        (folder / f"{name}.pickle").write_bytes(stored)
        outputs[name] = use(pickle.loads(stored))
    torch.save(outputs, folder / "outputs.pt")
    for name in RECIPES:
        with tempfile.TemporaryDirectory() as scratch:
            few = ("--data.samples", 300) if name != "signal-recovery" else ()
            train(name, scratch, *SHORT_RUN, *few)
            shutil.copytree(scratch, folder / name, ignore=shutil.ignore_patterns("*.png"))
        predict(folder / name, folder / name / "decisions.npy")
    root = Path(__file__).parents[2]
    (folder / "examples").mkdir()
    for page in [root / "README.md", *(root / "docs").glob("*.md")]:
        if found := [match[0] for match in PYTHON_BLOCK.finditer(page.read_text("utf-8"))]:
            (folder / "examples" / page.name).write_text("\n".join(found), "utf-8")


if __name__ == "__main__":
    from tests.stored import samples  # so that the pickles name this module, and not __main__

    samples.write(Path(sys.argv[1]))
