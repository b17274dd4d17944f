"""Solves a program's cone data with Clarabel, and the same problem with CVXPY, to compare them."""

import warnings

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch

from optlayers._canon import Program

TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


def randn(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape)


def batch_of_one(program, arrays):
    dtypes = [torch.complex128 if p.is_complex else torch.float64 for p in program.parameters]
    return [torch.tensor(np.asarray(a), dtype=d)[None] for a, d in zip(arrays, dtypes, strict=True)]


def clarabel_cones(cones):
    """Clarabel's cones, and our rows in its order: it stores a triangle column by column."""
    listed = [clarabel.ZeroConeT(cones.zero), clarabel.NonnegativeConeT(cones.nonnegative)]
    listed += [clarabel.SecondOrderConeT(size) for size in cones.second_order]
    order = np.arange(cones.rows)
    start = cones.zero + cones.nonnegative + sum(cones.second_order)
    for side in cones.semidefinite:
        listed.append(clarabel.PSDTriangleConeT(side))
        within = np.lexsort(np.triu_indices(side))
        order[start : start + len(within)] = start + within
        start += len(within)
    listed += [clarabel.ExponentialConeT()] * cones.exponential
    return listed + [clarabel.PowerConeT(alpha) for alpha in cones.power], order


def solve(program, arrays):
    """The outputs, the value and the dual bound for one sample."""
    pattern, values = program.pattern.unrotated, batch_of_one(program, arrays)
    program.check(values, ())
    data = program.pattern.rotate_data(program.cone_data(values))
    P, q, A, b = (part[0].numpy() for part in data)
    P = sp.csc_array((P, (pattern.P_rows, pattern.P_columns)), (pattern.n, pattern.n))
    A = sp.csr_array((A, (pattern.A_rows, pattern.A_columns)), (pattern.m, pattern.n))
    cones, order = clarabel_cones(pattern.cones)
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.chordal_decomposition_enable = False
    for name, tolerance in TIGHT.items():
        setattr(settings, name, tolerance)
    solver = clarabel.DefaultSolver(
        sp.triu(P, format="csc"), q, A[order].tocsc(), b[order], cones, settings
    )
    result = solver.solve()
    assert "Solved" in str(result.status), result.status
    x, y = (
        torch.tensor(np.array(v))[None] for v in (result.x, np.array(result.z)[np.argsort(order)])
    )
    outputs = [output[0].numpy() for output in program.variables(x, y)]
    half = np.dot(result.x, P @ result.x) / 2
    objectives = torch.tensor([half + q @ result.x, -half - b @ y[0].numpy()])
    return outputs, *program.value(values, objectives).tolist()


def solve_with_cvxpy(problem, parameters, arrays, variables, gp=False):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for parameter, array in zip(parameters, arrays, strict=True):
            parameter.value = array
        problem.solve(solver=cp.CLARABEL, gp=gp, **TIGHT)
        assert problem.status.startswith("optimal")
        found = [v.value.toarray() if sp.issparse(v.value) else v.value for v in variables]
    return found, problem.solution.opt_val


def agree(problem, given, variables, gp=False, tolerance=2e-5):
    """Assert that the program solves as CVXPY does. `given` maps the parameters to values."""
    parameters, arrays = list(given), list(given.values())
    for parameter in parameters:  # a value that a parameter holds must play no part
        parameter.value = np.ones(parameter.shape)
    program = Program(problem, parameters, variables, gp)
    outputs, value, bound = solve(program, arrays)
    expected, optimum = solve_with_cvxpy(problem, parameters, arrays, variables, gp)
    for variable, output, wanted in zip(variables, outputs, expected, strict=True):
        assert output.shape == variable.shape
        np.testing.assert_allclose(output, np.reshape(wanted, variable.shape), atol=tolerance)
    np.testing.assert_allclose([value, bound], optimum, atol=tolerance, rtol=tolerance)
    return program
