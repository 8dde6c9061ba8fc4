"""Elementary and special functions in simpler primitives, since LLVM's go lane by lane.

Each is within a few units in the last place over its whole range, and is as XLA's at NaN,
infinities and zeros. Near the roots of `digamma`, and of `lgamma` below 0, the error is absolute.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Int, Num

from . import Unsupported
from .exponentials import (
    LOG_2,
    Scalar,
    at_most,
    bits,
    exp,
    exp2,
    expm1,
    fitted,
    head,
    horner,
    join_exp,
    layout,
    log,
    log1p,
    log2,
    low_bits,
    nearest,
    pieces,
    power,
    series,
    split_exp,
    times_sign,
    where,
)

# An angle as a number of quarter turns, of which the last two bits count, and what is left.
Angle = tuple[Int[Array, ""], Scalar]

_SIN_REMAINDER = series(lambda n: -((-1) ** n) / math.factorial(2 * n + 3))
_COS_REMAINDER = series(lambda n: -((-1) ** n) / math.factorial(2 * n + 2))
_ERF_REMAINDER = series(lambda n: (-1) ** n / math.factorial(n) / (n + 0.5) / math.pi**0.5 - 0**n)
# `lgamma(2 + t) / t`.
_LGAMMA_RATIO = series(
    lambda n: (-1) ** (n + 1) * scipy.special.zetac(n + 1) / (n + 1) if n else 1 - np.euler_gamma
)
_BERNOULLI = {2: 1 / 6, 4: -1 / 30, 6: 1 / 42, 8: -1 / 30, 10: 5 / 66, 12: -691 / 2730, 14: 7 / 6}


def integer_pow(x: Num[Array, ""], y: int) -> Num[Array, ""]:
    """By squaring, in XLA's order."""
    if y < 0:
        return 1 / integer_pow(x, -y)
    factors = []
    while y:
        factors += [x] * (y & 1)
        x, y = lax.mul(x, x) if y > 1 else x, y >> 1
    return functools.reduce(lax.mul, factors) if factors else lax.full_like(x, 1)


def cbrt(x: Scalar) -> Scalar:
    size = lax.abs(x)
    root = exp(log(size) * (1 / 3))
    newton = root + (size / (root * root) - root) * (1 / 3)
    return times_sign(where((root > 0) & (root < math.inf), newton, root), x)


@functools.cache
def _half_pi() -> Fraction:
    """`Σ n! / (2n + 1)!!`, to more places than the largest float has."""
    places = 1400
    total, term = 0, 1 << places
    for n in range(1, places):
        total, term = total + term, term * n // (2 * n + 1)
    return Fraction(total, 1 << places)


def _reduce_huge(x: Scalar) -> Angle:
    """Payne and Hanek's method: long multiplication by those digits of `2/π` that matter."""
    digits, bias = layout(x)
    width, columns, n = (digits + 2) // 2, 7, bits(x)
    mask, last = (1 << width) - 1, bias + width * columns
    scaled = int(2 ** (last - digits) / _half_pi())
    # Entry `i` is the end of the whole part of `2^(i - digits) 2/π`.
    table = np.array([scaled >> (last - i) & mask for i in range(last + 1)], n.dtype)
    exponent = (n >> digits) - bias
    limbs = [
        lax.dynamic_index_in_dim(table, exponent + width * j, keepdims=False)
        for j in range(columns + 1)
    ]
    low, high = n & mask, ((n & ((1 << digits) - 1)) | (1 << digits)) >> width
    carry, fraction = 0, 0.0
    for j in range(columns - 1, 0, -1):
        column = low * limbs[j] + high * limbs[j + 1] + carry
        # Digits of either sign, so that a small negative fraction suffers no cancellation.
        carry = (column + (1 << width - 1)) >> width
        fraction = (fraction + (column - (carry << width)).astype(x.dtype)) * 2.0**-width
    return low * limbs[0] + high * limbs[1] + carry, lax.mul(fraction, x.dtype.type(math.pi / 2))


def _reduce(x: Scalar) -> Angle:
    """The angle `|x|`. Cody and Waite's method serves while `k` has half the digits of a float."""
    r = x = lax.abs(x)
    k = nearest(x * (2 / math.pi))
    for piece in pieces(_half_pi(), x, 5):
        r = r - k * piece
    huge = (k > 2.0 ** ((layout(x)[0] + 1) // 2)) & (x < math.inf)
    return lax.cond(huge, lambda: _reduce_huge(x), lambda: (low_bits(k), r))


def _reduce_times_pi(x: Scalar) -> Angle:
    """The angle `πx`, up to half turns."""
    x = x - nearest(x)
    k = nearest(2 * x)
    return low_bits(k), (x - 0.5 * k) * math.pi


def _sin_cos(angle: Angle) -> tuple[Scalar, Scalar]:
    quarters, r = angle
    z = r * r
    sine = r + r * z * fitted(_SIN_REMAINDER, 0, 0.62, z, error=0.25)
    cosine = 1 + z * fitted(_COS_REMAINDER, 0, 0.62, z, error=0.25)
    odd, opposite = (quarters & 1) != 0, (quarters & 2) != 0
    sine, cosine = where(odd, cosine, sine), where(odd, -sine, cosine)
    return where(opposite, -sine, sine), where(opposite, -cosine, cosine)


def _atan_remainder(z: np.ndarray) -> np.ndarray:
    """`(atan(t) - t) / t³` at `z = t²`, by Euler's series, in which nothing cancels."""
    terms = np.cumprod([2 * n / (2 * n + 1) for n in range(1, 60)])
    return (np.polynomial.polynomial.polyval(z / (1 + z), terms) / (1 + z) - 1) / (1 + z)


def atan2(y: Scalar, x: Scalar) -> Scalar:
    rise, run = lax.abs(y), lax.abs(x)
    steep = rise > run
    t = where(steep, run, rise) / where(steep, rise, run)
    # Two zeros make no angle, and two infinities make the diagonal.
    t = where(rise == run, (rise > 0).astype(x.dtype), t)
    angle = t + t * t * t * fitted(_atan_remainder, 0, 1, t * t, error=0.25)
    angle = where(steep, math.pi / 2 - angle, angle)
    return times_sign(where(bits(x) < 0, math.pi - angle, angle), y)


def _one_minus_square(x: Scalar) -> Scalar:
    return (1 - x) * (1 + x)


def _half_exp(x: Scalar) -> Scalar:
    k, q = split_exp(lax.abs(x))
    return join_exp(k - 1, q)


def sinh(x: Scalar) -> Scalar:
    half, z = _half_exp(x), x * x
    small = x * (1 - z * fitted(_SIN_REMAINDER, -1, 0, -z, error=0.25))
    return where(z < 1, small, times_sign(half - 0.25 / half, x))


def cosh(x: Scalar) -> Scalar:
    half = _half_exp(x)
    return half + 0.25 / half


def tanh(x: Scalar) -> Scalar:
    grown = expm1(2 * at_most(lax.abs(x), 20))
    return times_sign(grown / (grown + 2), x)


def _log1p_or_far(near: Scalar, x: Scalar) -> Scalar:
    """`log1p(near)`, or its limit `log 2x` where `near` might overflow."""
    far = x > 2.0 ** layout(x)[0]
    return log1p(where(far, x, near)) + far.astype(x.dtype) * LOG_2


def asinh(x: Scalar) -> Scalar:
    size = lax.abs(x)
    return times_sign(_log1p_or_far(size + x * x / (1 + lax.sqrt(1 + x * x)), size), x)


def acosh(x: Scalar) -> Scalar:
    return where(x < 1, math.nan, _log1p_or_far(x - 1 + lax.sqrt((x - 1) * (x + 1)), x))


def atanh(x: Scalar) -> Scalar:
    size = lax.abs(x)
    return times_sign(0.5 * log1p(2 * (size / (1 - size))), x)


def _flattened_erfcx(t: np.ndarray) -> np.ndarray:
    x = 3 * (1 + t) / (1 - t)
    return (x + 0.5) * scipy.special.erfcx(x)


def _erfc_of_size(x: Scalar) -> Scalar:
    """`exp(-x²) erfcx|x|`, with `x²` in two parts, since its rounding would spoil the tail."""
    end = math.sqrt(layout(x)[1])
    x = at_most(lax.abs(x), end)
    gaussian = join_exp(*split_exp(-head(x) * head(x), (head(x) - x) * (head(x) + x)))
    flat = fitted(_flattened_erfcx, -1, (end - 3) / (end + 3), (x - 3) / (x + 3), error=0.25)
    return flat / (x + 0.5) * gaussian


def erf(x: Scalar) -> Scalar:
    size = lax.abs(x)
    small = size * (1 + fitted(_ERF_REMAINDER, 0, 1, x * x, error=0.25))
    return times_sign(where(size < 1, small, 1 - _erfc_of_size(x)), x)


def erfc(x: Scalar) -> Scalar:
    tail = _erfc_of_size(x)
    return where(x == 0, 1.0, where(x < 0, 2 - tail, tail))


def _erf_inv_ratio(w: np.ndarray) -> np.ndarray:
    """`erf_inv(x) / x` at `w = -log(1 - x²)`."""
    x = np.sqrt(-np.expm1(-w))
    return np.where(w < 1, scipy.special.erfinv(x), scipy.special.erfcinv(np.exp(-w) / (1 + x))) / x


def _erf_inv_centre(t: np.ndarray) -> np.ndarray:
    return _erf_inv_ratio(t + 3)


def _erf_inv_tail(t: np.ndarray) -> np.ndarray:
    return _erf_inv_ratio((t + 4) ** 2)


def erf_inv(x: Scalar) -> Scalar:
    """Giles's variables: `w = -log(1 - x²)`, and its root for one uniform `x` in a thousand."""
    w = -log(_one_minus_square(x))

    def tail() -> Scalar:
        end = math.sqrt(layout(x)[0] * LOG_2) - 4
        return where(w == math.inf, w, fitted(_erf_inv_tail, -1.5, end, lax.sqrt(w) - 4, error=1))

    return x * lax.cond(w > 6.25, tail, lambda: fitted(_erf_inv_centre, -3, 3.25, w - 3, error=0.5))


def _lgamma_of_positive(x: Scalar) -> Scalar:
    """Stirling's series from 10 on. Below, `Γ(x + 1) = x Γ(x)` leads to within 1/2 of 2."""
    product = where(x < 0.5, x * (x + 1), where(x < 1.5, x, lax.full_like(x, 1)))
    for j in range(1, 9):
        product = where(x >= j + 1.5, product * (x - j), product)
    logarithm = log(where(x < 10, product, x))
    t = x - lax.floor(x)
    t = where(t < 0.5, t, t - 1)
    near = t * fitted(_LGAMMA_RATIO, -0.5, 0.5, t, error=0.1)
    correction = horner([b / (n * (n - 1)) for n, b in _BERNOULLI.items()], 1 / (x * x)) / x
    far = (x - 0.5) * (logarithm - 1) + (correction + (math.log(2 * math.pi) - 1) / 2)
    return where(x < 10, near + where(x < 1.5, -logarithm, logarithm), far)


def lgamma(x: Scalar) -> Scalar:
    value = _lgamma_of_positive(where(x < 0, 1 - x, x))

    def reflected() -> Scalar:
        sine, _ = _sin_cos(_reduce_times_pi(x))
        return where(x == lax.floor(x), math.inf, log(math.pi / lax.abs(sine)) - value)

    return lax.cond(x < 0, reflected, lambda: value)


def digamma(x: Scalar) -> Scalar:
    """The asymptotic series, after ten steps of `ψ(x) = ψ(x + 1) - 1/x`."""
    positive = where(x < 0, 1 - x, x)
    far = positive + 10
    correction = horner([0.0, *(b / n for n, b in _BERNOULLI.items())], 1 / (far * far))
    steps = sum((1 / (positive + j) for j in range(9, 0, -1)), 0.5 / far + correction)
    value = log(far) - steps - 1 / positive

    def reflected() -> Scalar:
        sine, cosine = _sin_cos(_reduce_times_pi(x))
        return where(x == lax.floor(x), math.nan, value - math.pi * cosine / sine)

    return lax.cond(x < 0, reflected, lambda: value)


def _on_floats(name: str, function: Callable[..., Scalar]) -> Callable[..., Scalar]:
    def expansion(*operands: Array, accuracy: object = None) -> Scalar:
        dtype = operands[0].dtype
        if dtype not in (np.float32, np.float64):
            raise Unsupported(f"{name} of {dtype}")
        # This makes weak types strong, and the integer exponent of a `pow` a float.
        return function(*(lax.convert_element_type(x, dtype) for x in operands))

    return expansion


_OF_FLOATS: dict[str, Callable[..., Scalar]] = {
    **{f.__name__: f for f in (exp, exp2, expm1, log, log2, log1p, cbrt, atan2, lgamma, digamma)},
    **{f.__name__: f for f in (sinh, cosh, tanh, asinh, acosh, atanh, erf, erfc, erf_inv)},
    "pow": power,
    "rsqrt": lambda x: 1 / lax.sqrt(x),
    "logistic": lambda x: 1 / (1 + exp(-x)),
    "sin": lambda x: times_sign(_sin_cos(_reduce(x))[0], x),
    "cos": lambda x: _sin_cos(_reduce(x))[1],
    "tan": lambda x: times_sign(lax.div(*_sin_cos(_reduce(x))), x),
    "asin": lambda x: atan2(x, lax.sqrt(_one_minus_square(x))),
    "acos": lambda x: atan2(lax.sqrt(_one_minus_square(x)), x),
    "atan": lambda x: atan2(x, lax.full_like(x, 1)),
}

# For each primitive's name, a function of its scalar operands and its parameters.
EXPANSIONS: dict[str, Callable[..., Array]] = {
    **{name: _on_floats(name, function) for name, function in _OF_FLOATS.items()},
    "integer_pow": integer_pow,
    "square": lambda x: lax.mul(x, x),
    "one_minus_square": _one_minus_square,
}
