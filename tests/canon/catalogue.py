"""An expression for each of CVXPY's atoms, as a function of one array."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine import wraps
from cvxpy.transforms import indicator

from tests.canon.reference import randn


class Case(NamedTuple):
    build: object
    point: np.ndarray
    attributes: dict = {}  # noqa: RUF012


ROOT = randn(0, 3, 3)
VECTOR, MATRIX, CUBE = 2 * randn(1, 4), 2 * randn(2, 3, 4), 2 * randn(3, 2, 3, 4)
SQUARE, DEFINITE = 2 * randn(4, 3, 3), ROOT @ ROOT.T + np.diag([0.5, 1, 2])
POSITIVE, POSITIVE_MATRIX = 0.5 + abs(VECTOR), 0.5 + abs(MATRIX)
WAVE, FIELD = VECTOR + 2j * randn(5, 4), SQUARE + 2j * randn(6, 3, 3)
HERMITIAN = FIELD @ FIELD.conj().T / 8 + np.eye(3)
SMALL = np.array([[0.9, 0.2], [0.2, 0.5]])


def symmetric(build, point=DEFINITE):
    return Case(build, point, {"symmetric": True})


def complex_(build, point=WAVE):
    return Case(build, point, {"complex": True})


def hermitian(build):
    return Case(build, HERMITIAN, {"hermitian": True})


def support_function(x):
    y = cp.Variable(4)
    return cp.suppfunc(y, [cp.norm(y) <= 1, y[0] >= 0.2])(x)


def perspective(f):
    def build(x):
        y, s = cp.Variable(3), cp.Variable(nonneg=True)
        return cp.perspective(f(y), s) + cp.sum_squares(y - x[1:]) + cp.square(s - x[0])

    return build


AFFINE = {
    "add": Case(lambda x: x + x[0] - x[:, :1] + 1, MATRIX),
    "bmat": Case(lambda x: cp.bmat([[x, np.eye(3)], [x.T, -x]]), SQUARE),
    "broadcast_to": Case(lambda x: cp.broadcast_to(x, (2, 3, 4)), MATRIX),
    "concatenate": Case(lambda x: cp.concatenate([x, 2 * x[:, :1]], axis=1), CUBE),
    "concatenate flat": Case(lambda x: cp.concatenate([x, x.T], axis=None), MATRIX),
    "conj": complex_(lambda x: cp.conj((1 + 2j) * x)),
    "convolve": Case(lambda x: cp.convolve(np.array([1.0, -2, 3]), x), VECTOR),
    "cumsum": Case(lambda x: cp.cumsum(x, axis=1), MATRIX),
    "cumsum complex": complex_(cp.cumsum),
    "diag of matrix": Case(lambda x: cp.hstack([cp.diag(x, k) for k in (-1, 0, 2)]), SQUARE),
    "diag of vector": Case(lambda x: cp.diag(x, 1) + 2 * cp.diag(x, -1), VECTOR),
    "diff": Case(lambda x: cp.diff(x, 2, axis=1), MATRIX),
    "divide": Case(lambda x: x / POSITIVE + x / 4, VECTOR),
    "divide complex": complex_(lambda x: x / (1 + 2j)),
    "einsum": Case(lambda x: cp.einsum("ijk,jl->lik", x, SQUARE), CUBE),
    "hstack": Case(lambda x: cp.hstack([x[0], x, 1, 2 * x[1:]]), VECTOR),
    "hstack of matrices": Case(lambda x: cp.hstack([x, SQUARE, -x]), MATRIX),
    "imag": complex_(lambda x: cp.imag(x) - 2 * cp.real(x)),
    "index": Case(lambda x: x[1, ::-1, 1:3], CUBE),
    "index by arrays": Case(lambda x: x[[0, 2, 2], [1, 3, 3]], MATRIX),
    "index by mask": Case(lambda x: x[MATRIX > 0], MATRIX),
    "kron": Case(lambda x: cp.kron(x, MATRIX[:2]) + cp.kron(MATRIX[1:], x), SQUARE[:, :2]),
    "matmul": Case(lambda x: SQUARE @ x @ MATRIX.T, MATRIX),
    "matmul complex": complex_(lambda x: FIELD @ x.H, FIELD),
    "matmul of stacks": Case(lambda x: SQUARE @ x @ CUBE.transpose(0, 2, 1), CUBE),
    "matmul of vectors": Case(lambda x: cp.hstack([MATRIX @ x, x @ MATRIX.T, x @ VECTOR]), VECTOR),
    "matmul sparse": Case(lambda x: sp.csr_array(np.triu(SQUARE)) @ x, MATRIX),
    "mean": Case(lambda x: cp.mean(x, axis=0), MATRIX),
    "moveaxis": Case(lambda x: cp.moveaxis(x, [0], [2]), CUBE),
    "multiply": Case(lambda x: cp.multiply(CUBE, x), MATRIX),
    "outer": Case(lambda x: cp.outer(x, POSITIVE[:3]), VECTOR),
    "partial_trace": Case(lambda x: cp.partial_trace(x, (2, 3), 1), randn(7, 6, 6)),
    "partial_transpose": Case(lambda x: cp.partial_transpose(x, (2, 3), 1), randn(7, 6, 6)),
    "reshape": Case(lambda x: cp.reshape(x, (4, 6), "F") + 2 * cp.reshape(x, (4, 6), "C"), CUBE),
    "squeeze": Case(lambda x: cp.squeeze(x[:, :1]), CUBE),
    "stack": Case(lambda x: cp.stack([x, 2 * x], axis=1), MATRIX),
    "sum": Case(lambda x: cp.sum(x, axis=(0, -1)) + cp.sum(x), CUBE),
    "sum keepdims": Case(lambda x: x - cp.sum(x, axis=1, keepdims=True), MATRIX),
    "trace": Case(lambda x: cp.trace(x) + cp.trace(SQUARE @ x), SQUARE),
    "transpose": Case(lambda x: cp.transpose(x, (1, 2, 0)), CUBE),
    "upper_tri": Case(cp.upper_tri, SQUARE),
    "vdot": complex_(lambda x: cp.vdot(x, WAVE[::-1])),
    "vec_to_upper_tri": Case(cp.vec_to_upper_tri, randn(8, 6)),
    "vstack": Case(lambda x: cp.vstack([x, x[0], VECTOR]), MATRIX),
    "wraps": symmetric(lambda x: cp.psd_wrap(x) + wraps.nonneg_wrap(x)),
}

# These also have a value when their argument is a parameter.
CURVED = {
    "abs": Case(cp.abs, MATRIX),
    "abs complex": complex_(cp.abs),
    "cummax": Case(lambda x: cp.cummax(x, axis=1), MATRIX),
    "cvar": Case(lambda x: cp.cvar(x, 0.6), VECTOR),
    "dotsort": Case(lambda x: cp.dotsort(x, np.array([0.3, 1.0, -0.2])), VECTOR),
    "entr": Case(cp.entr, POSITIVE),
    "exp": Case(cp.exp, CUBE / 2),
    "geo_mean": Case(cp.geo_mean, POSITIVE),
    "geo_mean axis": Case(lambda x: cp.geo_mean(x, [1, 0, 2], axis=0), POSITIVE_MATRIX),
    "geo_mean exact": Case(lambda x: cp.geo_mean(x, [1, 0, 2, 4], approx=False), POSITIVE),
    "harmonic_mean": Case(cp.harmonic_mean, POSITIVE),
    "huber": Case(lambda x: cp.huber(x, 0.7), MATRIX),
    "inv_pos": Case(cp.inv_pos, POSITIVE),
    "inv_prod": Case(cp.inv_prod, POSITIVE[:3] / 2),
    "kl_div": Case(lambda x: cp.kl_div(x[:2], x[2:]), POSITIVE),
    "lambda_max": symmetric(cp.lambda_max),
    "lambda_max complex": hermitian(cp.lambda_max),
    "lambda_min": symmetric(cp.lambda_min),
    "lambda_sum_largest": symmetric(lambda x: cp.lambda_sum_largest(x, 1.5)),
    "lambda_sum_largest complex": hermitian(lambda x: cp.lambda_sum_largest(x, 2)),
    "lambda_sum_smallest": symmetric(lambda x: cp.lambda_sum_smallest(x, 2)),
    "log": Case(cp.log, POSITIVE),
    "log1p": Case(cp.log1p, POSITIVE),
    "log_det": symmetric(cp.log_det),
    "log_det complex": hermitian(cp.log_det),
    "log_normcdf": Case(cp.log_normcdf, VECTOR),
    "log_sum_exp": Case(cp.log_sum_exp, VECTOR),
    "log_sum_exp axis": Case(lambda x: cp.log_sum_exp(x, axis=1, keepdims=True), MATRIX),
    "loggamma": Case(cp.loggamma, POSITIVE),
    "logistic": Case(cp.logistic, VECTOR),
    "matrix_frac": symmetric(lambda x: cp.matrix_frac(SQUARE[0], x)),
    "matrix_frac complex": hermitian(lambda x: cp.matrix_frac(FIELD[0], x)),
    "matrix_frac of columns": Case(lambda x: cp.matrix_frac(x, cp.Constant(DEFINITE)), MATRIX),
    "max": Case(lambda x: cp.max(x, axis=(0, 2)), CUBE),
    "maximum": Case(lambda x: cp.maximum(x, x[0] / 2, 0.3), MATRIX),
    "min": Case(lambda x: cp.min(x, axis=0), MATRIX),
    "minimum": Case(lambda x: cp.minimum(x, 1 - x), VECTOR),
    "mixed_norm": Case(lambda x: cp.mixed_norm(x, 2, 1), MATRIX),
    "neg": Case(cp.neg, VECTOR),
    "norm1": Case(lambda x: cp.norm1(x, axis=1), MATRIX),
    "norm1 complex": complex_(cp.norm1),
    "norm2": Case(cp.norm2, VECTOR),
    "norm2 axis": Case(lambda x: cp.norm(x, 2, axis=0), MATRIX),
    "norm2 complex": complex_(cp.norm2),
    "norm_inf": Case(lambda x: cp.norm_inf(x, axis=0), MATRIX),
    "norm Frobenius": Case(lambda x: cp.norm(x, "fro"), MATRIX),
    "normNuc": Case(cp.normNuc, MATRIX),
    "normNuc complex": complex_(cp.normNuc, FIELD[:2]),
    "pnorm 3": Case(lambda x: cp.pnorm(x, 3), VECTOR),
    "pnorm 1/2": Case(lambda x: cp.pnorm(x, 0.5), POSITIVE),
    "pnorm -2": Case(lambda x: cp.pnorm(x, -2), POSITIVE),
    "pnorm exact": Case(lambda x: cp.pnorm(x, 1.7, approx=False), MATRIX),
    "pos": Case(cp.pos, VECTOR),
    "power 1": Case(lambda x: cp.power(x, 1) + cp.power(x, 0), VECTOR),
    "power 3": Case(lambda x: x**3, POSITIVE),
    "power 4": Case(lambda x: x**4, VECTOR),
    "power -1.5": Case(lambda x: x**-1.5, POSITIVE),
    "power 0.37": Case(lambda x: x**0.37, POSITIVE),
    "power exact": Case(lambda x: cp.power(x, 2.3, approx=False), POSITIVE_MATRIX),
    "ptp": Case(cp.ptp, VECTOR),
    "quad_form": Case(lambda x: cp.quad_form(x[:3] - x[1:] + 1, DEFINITE), VECTOR),
    "quad_form complex": complex_(lambda x: cp.quad_form(x[:3], HERMITIAN)),
    "quad_form concave": Case(lambda x: cp.quad_form(x[:3], -DEFINITE), VECTOR),
    "quad_over_lin": Case(lambda x: cp.quad_over_lin(x[1:], x[0]), POSITIVE),
    "quad_over_lin complex": complex_(lambda x: cp.quad_over_lin(x, 3 + cp.real(x[0]))),
    "rel_entr": Case(lambda x: cp.rel_entr(x[:2], x[2:]), POSITIVE),
    "scalene": Case(lambda x: cp.scalene(x, 0.5, 2), VECTOR),
    "sigma_max": Case(cp.sigma_max, MATRIX),
    "sigma_max complex": complex_(cp.sigma_max, FIELD[:2]),
    "sqrt": Case(cp.sqrt, POSITIVE),
    "square": Case(lambda x: cp.square(cp.pos(x)) + cp.square(x - x[0]), VECTOR),
    "std": Case(cp.std, VECTOR),
    "sum_largest": Case(lambda x: cp.sum_largest(x, 2.5), MATRIX),
    "sum_smallest": Case(lambda x: cp.sum_smallest(x, 2, axis=1), MATRIX),
    "sum_squares": Case(lambda x: cp.sum_squares(SQUARE @ x, axis=0), MATRIX),
    "tr_inv": symmetric(cp.tr_inv),
    "tv": Case(cp.tv, MATRIX),
    "var": Case(cp.var, VECTOR),
    "von_neumann_entr": symmetric(cp.von_neumann_entr, SMALL),
    "xexp": Case(cp.xexp, POSITIVE, {"nonneg": True}),
}

OF_VARIABLES = {
    "indicator": Case(lambda x: indicator([x >= 0, cp.sum(x) <= 1]), VECTOR),
    "perspective": Case(perspective(lambda y: cp.sum_squares(y) + 1), POSITIVE),
    "perspective exponential": Case(perspective(cp.log_sum_exp), POSITIVE),
    "quantum_cond_entr": symmetric(
        lambda x: cp.quantum_cond_entr(x, (1, 2), quad_approx=(2, 1)), SMALL
    ),
    "quantum_rel_entr": symmetric(lambda x: cp.quantum_rel_entr(x, np.diag([1, 2]), (2, 1)), SMALL),
    "suppfunc": Case(support_function, VECTOR),
}

GEOMETRIC = {
    "cumprod": Case(cp.cumprod, POSITIVE),
    "diff_pos": Case(lambda x: 1 / cp.diff_pos(9 * x[0], x[1]), POSITIVE),
    "eye_minus_inv": Case(lambda x: cp.eye_minus_inv(x / 4), SMALL),
    "gmatmul": Case(lambda x: cp.gmatmul(MATRIX / 4, x), POSITIVE),
    "one_minus_pos": Case(lambda x: 1 / cp.one_minus_pos(x / 9), POSITIVE),
    "pf_eigenvalue": Case(cp.pf_eigenvalue, POSITIVE_MATRIX[:, :3]),
    "posynomial": Case(lambda x: POSITIVE_MATRIX @ x + cp.sqrt(x[0]) / x[1], POSITIVE),
    "prod": Case(lambda x: cp.prod(x, axis=0), POSITIVE_MATRIX),
}

# These are neither convex nor concave.
OF_PARAMETERS = {
    "ceil": Case(lambda x: cp.ceil(x) + cp.floor(2 * x) + cp.sign(x), VECTOR),
    "condition_number": symmetric(cp.condition_number),
    "hyperbolic": Case(
        lambda x: cp.nlp.sinh(x) + cp.nlp.tanh(x) + cp.nlp.asinh(x) + cp.nlp.atanh(x / 9), VECTOR
    ),
    "normcdf": Case(cp.nlp.normcdf, VECTOR),
    "product": Case(lambda x: cp.multiply(x, x[0] + 1) / x[1, 1], MATRIX),
    "product complex": complex_(lambda x: x @ x.H @ cp.real(x) * x[0, 1], FIELD),
    "product of matrices": Case(lambda x: x @ x.T @ x[:, 0], MATRIX),
    "product sparse": Case(lambda x: cp.diag(x) @ cp.outer(x, x) @ cp.diag(x, 1)[1:], randn(9, 6)),
    "product kron": Case(lambda x: cp.kron(x, x.T), MATRIX),
    "trigonometric": Case(lambda x: cp.nlp.sin(x) + cp.nlp.cos(x) + cp.nlp.tan(x), VECTOR),
}
