"""Elementary functions over lanes. LLVM would call the C library once for each lane."""

import math

from optlayers._engines.kernels.simd.compiler import inline
from optlayers._engines.kernels.simd.lanes import (
    Lanes,
    binary_exponent,
    maximum,
    minimum,
    nearest_integer,
    polynomial,
    power_of_two,
    where,
)

TINY = 1e-300  # stands for zero in a denominator or a logarithm
HUGE = 1e300
ROOT_TWO = math.sqrt(2)

# log 2 in two parts, the first so short that its product with an exponent is exact.
_LOG_TWO, _LOG_TWO_REST = 0.693145751953125, 1.4286068203094173e-06
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(21, 0, -2))


@inline
def clamp(a: Lanes, low: Lanes, high: Lanes) -> Lanes:
    return minimum(high, maximum(low, a))


@inline
def exp(a: Lanes) -> Lanes:
    """e^a to the last digit, with a clamped to ±708."""
    a = minimum(708.0, maximum(-708.0, a))
    k = nearest_integer(a * (1 / (_LOG_TWO + _LOG_TWO_REST)))
    rest = a - k * _LOG_TWO - k * _LOG_TWO_REST
    return polynomial(_EXP_SERIES, rest) * power_of_two(k)


@inline
def log(a: Lanes) -> Lanes:
    """log a to the last digit, with a raised to TINY."""
    a = maximum(TINY, a)
    k = binary_exponent(a * ROOT_TWO)
    mantissa = a * power_of_two(-k)
    f = (mantissa - 1.0) / (mantissa + 1.0)
    return k * _LOG_TWO + (f * polynomial(_ATANH_SERIES, f * f) + k * _LOG_TWO_REST)


@inline
def ratio(a: Lanes, b: Lanes) -> Lanes:
    """a / b, and zero where b is not positive."""
    return where(b > 0.0, a / b, 0.0)
