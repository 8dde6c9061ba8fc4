"""`exp`, `log` and `pow` in arithmetic and bit operations, and the tools that they share.

Wherever a product must be exact, its factors are first cut to half their digits. So it makes no
difference whether a multiplication and an addition are fused.
"""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np
import scipy.fft
from jax import lax
from jaxtyping import Array, Bool, Float, Int

Scalar = Float[Array, ""]
Sampled = Callable[[np.ndarray], np.ndarray]

LOG_2 = math.log(2)
_EXACT_LOG_2 = Fraction(sum(Fraction(2, n * 3**n) for n in range(1, 50, 2)))  # 2 atanh(1/3)


def where(condition: Bool[Array, ""], a: Scalar | float, b: Scalar) -> Scalar:
    return lax.select(condition, lax.full_like(b, a) if isinstance(a, float) else a, b)


def at_most(x: Scalar, limit: float) -> Scalar:
    """NaN stays NaN. Unlike `minimum`, this is one instruction."""
    return where(x > limit, float(limit), x)


def nearest(x: Scalar) -> Scalar:
    return lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)


def layout(x: Scalar) -> tuple[int, int]:
    """The digits after the binary point, and the bias of the exponent."""
    info = np.finfo(x.dtype)
    return info.nmant, info.maxexp - 1


def bits(x: Scalar) -> Int[Array, ""]:
    return lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}"))


def from_bits(n: Int[Array, ""]) -> Scalar:
    return lax.bitcast_convert_type(n, np.dtype(f"f{n.dtype.itemsize}"))


def low_bits(k: Scalar, offset: int = 0) -> Int[Array, ""]:
    """An integer that ends as `k + offset` does. AVX2 has no conversion to 64 bits."""
    return bits(k + (1.5 * 2 ** layout(k)[0] + offset))


def times_sign(value: Scalar, x: Scalar) -> Scalar:
    return from_bits(bits(value) ^ bits(x) ^ bits(lax.abs(x)))


def head(x: Scalar) -> Scalar:
    """The first half of the digits of `x`."""
    return from_bits(bits(x) & -(1 << (layout(x)[0] + 2) // 2))


def pieces(constant: Fraction, x: Scalar, count: int) -> list[float]:
    """Floats that sum to `constant`. All but the last have half the digits of `x`."""
    if count == 1:
        return [float(constant)]
    unit = Fraction(2) ** (math.frexp(constant)[1] - (layout(x)[0] + 1) // 2)
    first = round(constant / unit) * unit
    return [float(first), *pieces(constant - first, x, count - 1)]


def horner(coefficients: Sequence[float], x: Scalar) -> Scalar:
    total = lax.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = lax.add(lax.mul(total, x), np.asarray(coefficient, x.dtype))
    return total


def series(term: Callable[[int], float], count: int = 30) -> Sampled:
    """The function `Σ term(n) xⁿ`."""
    return lambda x: np.polynomial.polynomial.polyval(x, [term(n) for n in range(count)])


@functools.cache
def _fit(function: Sampled, low: float, high: float, tolerance: float) -> list[float]:
    # Far more nodes than terms, so that the rounding of the samples averages out.
    count = 2048
    nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    terms = np.asarray(scipy.fft.dct(function((high + low) / 2 + (high - low) / 2 * nodes))) / count
    terms[0] /= 2
    negligible = np.abs(terms) < tolerance
    kept = terms[: np.flatnonzero(negligible[:-1] & negligible[1:])[0]]
    chebyshev = np.polynomial.Chebyshev(kept, [low, high])
    return chebyshev.convert(kind=np.polynomial.Polynomial).coef.tolist()


def fitted(function: Sampled, low: float, high: float, x: Scalar, error: float) -> Scalar:
    """`function(x)` by its Chebyshev series on an interval, cut at terms of `error` epsilons."""
    return horner(_fit(function, low, high, error * float(np.finfo(x.dtype).eps)), x)


_EXP_REMAINDER = series(lambda n: 1 / math.factorial(n + 2))
_ATANH_REMAINDER = series(lambda n: 2 / (2 * n + 3))


def _expm1_near_zero(r: Scalar) -> Scalar:
    return r + r * r * fitted(_EXP_REMAINDER, -0.35, 0.35, r, error=2)


def _clip_exponent(k: Scalar, unit: float) -> Scalar:
    """Beyond these multiples of `unit`, a power of 2 is 0, or even its half is infinite."""
    bias = layout(k)[1]
    return at_most(where(k < -bias * unit, -bias * unit, k), (bias + 2.25) * unit)


def split_exp(x: Scalar, tail: Scalar | None = None) -> tuple[Scalar, Scalar]:
    """`k` and `q` with `exp(x + tail) = 2ᵏ (1 + q)`. `tail` must be below 0.15 in size."""
    x = _clip_exponent(x, LOG_2)
    k = nearest((x if tail is None else x + tail) * (1 / LOG_2))
    high, low = pieces(_EXACT_LOG_2, x, 2)
    r = x - k * high
    return k, _expm1_near_zero(r - k * low if tail is None else r + (tail - k * low))


def _power_of_two(k: Scalar) -> tuple[Scalar, Scalar]:
    """`power` and `excess` with `2ᵏ = power (1 + excess)`, for `2ᵏ` itself may overflow."""
    digits, bias = layout(k)
    most = at_most(k, bias)
    return from_bits(low_bits(most, bias) << digits), k - most


def join_exp(k: Scalar, q: Scalar) -> Scalar:
    """`2ᵏ (1 + q)`."""
    (power, excess), value = _power_of_two(k), 1 + q
    return (value + value * excess) * power


def exp(x: Scalar) -> Scalar:
    return join_exp(*split_exp(x))


def exp2(x: Scalar) -> Scalar:
    x = _clip_exponent(x, 1.0)
    k = nearest(x)
    return join_exp(k, _expm1_near_zero((x - k) * LOG_2))


def expm1(x: Scalar) -> Scalar:
    k, q = split_exp(x)
    power, excess = _power_of_two(k)
    return where(x == 0, x, (power * q + (power - 1)) * (1 + excess))


def _split_log(x: Scalar) -> tuple[Scalar, Scalar]:
    """`k` and `f` with `x = 2ᵏ (1 + f)`, and `1 + f` between `√½` and `√2`."""
    digits, bias = layout(x)
    root = int(np.asarray(0.5**0.5, x.dtype).view(f"i{x.dtype.itemsize}"))
    shifted = bits(x) + ((bias << digits) - root)
    exponent = lax.shift_right_logical(shifted, lax.full_like(shifted, digits))
    # The reverse of `low_bits`: the exponent becomes the last digits of a float.
    k = from_bits(exponent | ((bias + digits) << digits)) - float(2**digits + bias)
    return k, from_bits((shifted & ((1 << digits) - 1)) + root) - 1


def _log1p_near_zero(f: Scalar) -> Scalar:
    """`2 atanh(s)` for `s = f / (2 + f)`. Its first term `2s` is `f - sf`, where `f` is exact."""
    s = f / (2 + f)
    z = s * s
    return f - s * (f - z * fitted(_ATANH_REMAINDER, 0, 0.0295, z, error=8))


def _with_limits(logarithm: Scalar, x: Scalar) -> Scalar:
    """`logarithm` where `x` is positive and finite. A denormal counts as 0."""
    tiny = float(np.finfo(x.dtype).tiny)
    below = where(x > -tiny, -math.inf, lax.full_like(x, math.nan))
    return where(x < tiny, below, where(x < math.inf, logarithm, x))


def log(x: Scalar) -> Scalar:
    k, f = _split_log(x)
    return _with_limits(k * LOG_2 + _log1p_near_zero(f), x)


def log2(x: Scalar) -> Scalar:
    k, f = _split_log(x)
    return _with_limits(k + _log1p_near_zero(f) * (1 / LOG_2), x)


def log1p(x: Scalar) -> Scalar:
    k, f = _split_log(1 + x)
    value = k * LOG_2 + _log1p_near_zero(where(k == 0, x, f))
    return where(x == 0, x, _with_limits(value, 1 + x))


def _long_log(x: Scalar) -> tuple[Scalar, Scalar]:
    """`log x` as a head and a tail, which together have about 6 more bits than a float.

    `log(1 + f) = 2 atanh(s) + 2 atanh(d)`, where `s` is the head of `f / (2 + f)` and `d` is tiny.
    """
    k, f = _split_log(x)
    s = head(f / (2 + f))
    d = (f - 2 * s - s * head(f) - s * (f - head(f))) / (2 + f - s * f)
    high, low = pieces(_EXACT_LOG_2, x, 2)
    rest = s * s * s * fitted(_ATANH_REMAINDER, 0, 0.0295, s * s, error=0.25) + (2 * d + k * low)
    first = head(k * high + 2 * s + rest)
    return first, k * high - first + 2 * s + rest


def power(x: Scalar, y: Scalar) -> Scalar:
    """`exp(y log|x|)` with a long exponent, and the special cases of C's `pow`."""
    size = lax.abs(x)
    first, rest = _long_log(size)
    exponent = head(y * _with_limits(first, size))
    tail = head(y) * first - exponent + ((y - head(y)) * first + y * rest)
    value = join_exp(*split_exp(exponent, where(~(lax.abs(exponent) < layout(x)[1]), 0.0, tail)))
    whole, even = lax.floor(y) == y, lax.floor(y * 0.5) * 2 == y
    value = where(whole & ~even, times_sign(value, x), value)
    value = where(~whole & (x < 0) & (x > -math.inf), math.nan, value)
    return where((y == 0) | (x == 1) | ((x == -1) & even), 1.0, value)
