"""The kernel's expansions, run by XLA, against mpmath and against XLA's own special cases."""

import functools
import itertools

import jax
import jax.extend
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax import lax

from jaxlevy._backend.kernel import Unsupported
from jaxlevy._backend.kernel.elementary import EXPANSIONS

COUNT = 300


def real(function):
    """NaN outside the real domain."""
    return lambda *x: y if isinstance(y := function(*x), mp.mpf) else mp.nan


def erfc(x):
    return mp.erfc(max(min(x, 40), -40))


def lgamma(x):
    return mp.inf if x <= 0 and x == int(x) else mp.loggamma(x).real


def digamma(x):
    return mp.nan if x <= 0 and x == int(x) else mp.digamma(x)


def bounded(function):
    """Beyond 2,000 the result has reached its limit, and mpmath is slow."""
    return lambda x: function(max(min(x, 2000), -2000))


# The truth, and the error allowed in units in the last place.
UNARY = {
    "exp": (bounded(mp.exp), 1.5),
    "exp2": (bounded(lambda x: mp.mpf(2) ** x), 1.5),
    "expm1": (bounded(mp.expm1), 2.5),
    "log": (real(mp.log), 2),
    "log2": (real(lambda x: mp.log(x, 2)), 2.5),
    "log1p": (real(mp.log1p), 3),
    "rsqrt": (real(lambda x: 1 / mp.sqrt(x)), 2),
    "cbrt": (lambda x: mp.sign(x) * mp.cbrt(abs(x)), 1.5),
    "logistic": (bounded(lambda x: 1 / (1 + mp.exp(-x))), 3),
    "sin": (mp.sin, 3),
    "cos": (mp.cos, 3),
    "tan": (mp.tan, 5),
    "asin": (real(mp.asin), 4),
    "acos": (real(mp.acos), 4),
    "atan": (mp.atan, 3),
    "sinh": (bounded(mp.sinh), 3),
    "cosh": (bounded(mp.cosh), 2),
    "tanh": (bounded(mp.tanh), 3),
    "asinh": (mp.asinh, 4),
    "acosh": (real(mp.acosh), 4),
    "atanh": (real(mp.atanh), 4),
    "erf": (lambda x: mp.erf(max(min(x, 40), -40)), 3),
    "erfc": (erfc, 6),
    "erf_inv": (lambda x: mp.erfinv(x) if abs(x) <= 1 else mp.nan, 5),
    "lgamma": (lgamma, 8),
    "digamma": (digamma, 8),
    "square": (lambda x: x * x, 0.5),
    "one_minus_square": (lambda x: 1 - x * x, 2),
}


@functools.cache
def compiled(name):
    return jax.jit(jax.vmap(EXPANSIONS[name]))


def run(name, *operands):
    with jax.numpy_dtype_promotion("strict"):
        return np.asarray(compiled(name)(*operands))


def arguments(dtype, seed=0):
    """Every scale, the usual ones more densely, and the places where a function is delicate."""
    rng, info = np.random.default_rng(seed), np.finfo(dtype)
    uniform = functools.partial(rng.uniform, size=COUNT)
    scales = 2 ** uniform(info.minexp + 2, info.maxexp), 2 ** uniform(-8, 30)
    usual = uniform(0, 1), uniform(0, 4), uniform(0, 30), uniform(0, 1.1 * info.maxexp)
    near_one = 1 + rng.choice([-1, 1], COUNT) * 2 ** uniform(-info.nmant, 0)
    quarter_turns = np.pi / 2 * np.round(2 ** uniform(0, 30))
    limits = np.log(float(info.max)) + np.log(2) * np.linspace(-3, 2, 41)
    # The floats of each precision that are nearest to a multiple of π/2.
    hardest = 16367173 * 2.0**72 if dtype == np.float32 else 6381956970095103 * 2.0**797
    ends = [hardest, 1.5 * info.tiny, 5 * info.tiny, info.max, 1 - info.epsneg, 1, 2]
    sizes = np.concatenate([*scales, *usual, near_one, quarter_turns, limits, ends]).astype(dtype)
    return np.concatenate([sizes, -sizes])


def specials(dtype):
    info = np.finfo(dtype)
    sizes = np.array([0, 0.5, 1, 2, 3, 2.5, 2.0**60, info.max, np.inf, np.nan], dtype)
    return np.concatenate([sizes, -sizes])


def assert_close(found, truth, operands, ulps, floor=0.0):
    """The error is in units of the truth's last place, or of `floor`'s. Denormals may be 0."""
    info = np.finfo(found.dtype)
    with mp.workprec(120), np.errstate(all="ignore"):
        exact = [truth(*map(mp.mpf, map(float, row))) for row in zip(*operands, strict=True)]
        rounded = np.array([float(value) for value in exact]).astype(found.dtype)
        unit = np.spacing(
            np.minimum(np.maximum(abs(rounded), floor), info.max / 2), dtype=info.dtype
        )
        rows = zip(found.tolist(), exact, unit.tolist(), strict=True)
        errors = np.array([float(abs(a - b) / size) for a, b, size in rows])
    same = (found == rounded) | (np.isnan(found) & np.isnan(rounded))
    flushed = (abs(rounded) <= info.tiny) & (abs(found) <= info.tiny)
    errors = np.where(same | flushed, 0, np.nan_to_num(errors, nan=np.inf))
    worst = np.argmax(errors)
    at = [float(x[worst]) for x in operands]
    assert errors[worst] <= ulps, f"{errors[worst]:.1f} ulp at {at}: {found[worst]}"


def assert_same_kind(found, expected):
    """NaN, infinities and zeros with their signs are the same, and the rest is close."""
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=0)
    numbers = ~np.isnan(expected)
    np.testing.assert_array_equal(np.signbit(found[numbers]), np.signbit(expected[numbers]))


@pytest.mark.parametrize("name", UNARY)
def test_accuracy_over_the_whole_range(name, dtype):
    x, (truth, ulps) = arguments(dtype), UNARY[name]
    # Where terms cancel near a root, the error is relative to those terms.
    floor = {"lgamma": np.where(x < 0, 4, 0), "digamma": np.where(x < 0, 4, 1)}.get(name, 0)
    assert_close(run(name, x), truth, [x], ulps, np.asarray(floor, dtype))


@pytest.mark.parametrize("name", [name for name in UNARY if hasattr(lax, name)])
def test_special_values_are_those_of_xla(name, dtype):
    x = np.resize(np.array([0.0, -0.0, np.inf, -np.inf, np.nan, -1], dtype), arguments(dtype).shape)
    expected = np.array(getattr(lax, name)(x[:6]))
    if name == "digamma":
        expected[:2] = -np.inf, np.inf  # As in SciPy and JAX 0.12. JAX 0.10 gives NaN.
    assert_same_kind(run(name, x)[:6], expected)


def test_denormals_count_as_zero(dtype):
    x = np.array([0.25, -0.25], dtype) * np.finfo(dtype).tiny
    for name, expected in {"log": -np.inf, "exp": 1, "cbrt": 0, "lgamma": np.inf}.items():
        np.testing.assert_array_equal(run(name, x), expected)


def test_pow_is_accurate_up_to_overflow(dtype):
    x = abs(arguments(dtype))
    x = x[x != 1]
    reach = np.random.default_rng(1).uniform(-1.05, 1.05, len(x)) * np.log(np.finfo(dtype).max)
    for exponent, ulps in [(reach / 50, 2), (reach, 4 if dtype == np.float32 else 16)]:
        y = (exponent / np.log(x)).astype(dtype)
        assert_close(run("pow", x, y), mp.power, [x, y], ulps)


def test_pow_of_negative_bases_and_integer_exponents(dtype):
    rng = np.random.default_rng(2)
    x, y = rng.uniform(-3, 3, COUNT).astype(dtype), rng.integers(-20, 20, COUNT, np.int32)
    assert_close(run("pow", x, y), mp.power, [x, y], 3)


def test_atan2_is_accurate_in_every_quadrant(dtype):
    y, x = arguments(dtype), np.random.default_rng(3).permutation(arguments(dtype, seed=1))
    assert_close(run("atan2", y, x), mp.atan2, [y, x], 3)


@pytest.mark.parametrize("name", ["pow", "atan2"])
def test_special_pairs_are_those_of_c(name, dtype):
    a, b = np.array(list(itertools.product(specials(dtype), repeat=2))).T
    with np.errstate(all="ignore"):
        expected = {"pow": np.power, "atan2": np.arctan2}[name](a, b)
    expected = np.where(abs(expected) < np.finfo(dtype).tiny, 0 * expected.clip(-1, 1), expected)
    assert_same_kind(run(name, a, b), expected)


@pytest.mark.parametrize("y", [-5, -1, 0, 1, 2, 3, 6, 13])
def test_integer_pow_is_that_of_xla(y, dtype):
    for x in [specials(dtype)] + [np.arange(-9, 9, dtype=np.int32)] * (y >= 0):
        found = EXPANSIONS["integer_pow"](jnp.asarray(x), y=y)
        assert found.dtype == x.dtype
        np.testing.assert_allclose(found, lax.integer_pow(x, y), rtol=1e-6)


def primitives(jaxpr):
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from primitives(inner)


@pytest.mark.parametrize("name", [*UNARY, "pow", "atan2"])
def test_float32_stays_float32_and_needs_no_expansion(name, float64):
    operands = [jax.ShapeDtypeStruct((), np.float32)] * (1 if name in UNARY else 2)
    with jax.numpy_dtype_promotion("strict"):
        program = jax.make_jaxpr(EXPANSIONS[name])(*operands)
    assert program.out_avals[0].dtype == np.float32
    assert not set(primitives(program.jaxpr)) & set(EXPANSIONS)


def test_other_types_are_refused():
    with pytest.raises(Unsupported, match="exp of complex64"):
        EXPANSIONS["exp"](jnp.complex64(1))
