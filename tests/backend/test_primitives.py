"""Each primitive of the kernel against XLA. One program holds many, since compiling is the cost."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from kernels import assert_agrees, compile_paths

from jaxlevy._backend.kernel import Unsupported

INTEGERS = [np.dtype(f"{kind}{size}") for kind in "iu" for size in (1, 2, 4, 8)]
COMPARISONS = lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge
PATHS = 37


def odd_floats(dtype):
    info = np.finfo(dtype)
    sizes = [0, info.tiny, 0.3, 0.5, 1, 1.5, 2.5, 127.5, 256, 4e4, 2**31, 2**32, 2**63, 2**64]
    sizes = np.array([*sizes, np.nextafter(dtype(0.5), dtype(0)), info.max, np.inf], dtype)
    return np.concatenate([sizes, -sizes, np.array([np.nan], dtype)])


def pairs(values):
    return [np.array(column) for column in zip(*itertools.product(values, values), strict=True)]


def named(functions, *operands):
    return {fn.__name__: fn(*operands) for fn in functions}


def test_float_arithmetic_is_exact(dtype):
    def program(x, y):
        unary = lax.neg, lax.abs, lax.sign, lax.floor, lax.ceil, lax.sqrt, lax.is_finite
        binary = lax.add, lax.sub, lax.mul, lax.div, lax.min, lax.max, lax.nextafter
        targets = [t for t in (*INTEGERS, np.dtype(bool), np.dtype("f4"), np.dtype("f8"))]
        targets = [t for t in targets if jax.dtypes.canonicalize_dtype(t) == t]
        return {
            **named(unary, x),
            **named(binary + COMPARISONS, x, y),
            **{f"to {t}": lax.convert_element_type(x, t) for t in targets},
            "rem": lax.rem(x, jnp.where(abs(y) < 1e-30, 3, y)),
            "round": [lax.round(x, method) for method in lax.RoundingMethod],
            "bounds": [f(x, dtype(c)) for f in (lax.min, lax.max) for c in (0.0, -0.0, 1, np.nan)],
            "clamp": lax.clamp(y, x, dtype(2)),
            "order": jnp.searchsorted(jnp.stack([x, x]), y),
            "bytes": lax.bitcast_convert_type(y, np.uint8),
        }

    assert_agrees(program, pairs(odd_floats(dtype)), lanes=(None, 1))


def test_subnormal_numbers_are_flushed_and_the_mode_is_restored(dtype):
    x = np.finfo(dtype).tiny * np.array([0.25, -0.25, 1, 3], dtype)
    assert_agrees(lambda x, y: (x * y, x > 0, x / y), [x, np.full(4, 0.5, dtype)])
    assert x[2] * dtype(0.5) > 0


@pytest.mark.parametrize("integer", INTEGERS, ids=str)
def test_integer_arithmetic(integer, float64):
    info = np.iinfo(integer)
    values = [0, 1, 2, 7, info.bits - 1, info.bits, 100, info.max - 1, info.max, info.min]
    values = np.array(values + [-1, -7] * (info.min < 0), integer)

    def program(x, y):
        shifts = lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic
        binary = lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.min, lax.max, *shifts
        binary += lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor
        return {
            **named(
                [lax.neg, jnp.abs, lax.sign, lax.bitwise_not, lax.clz, lax.population_count], x
            ),
            **named(binary + COMPARISONS, x, y),
            "constants": [
                f(x, c) for f in (lax.div, lax.rem, *shifts) for c in values[[0, 3, 5, -2]]
            ],
            "converted": [x.astype(t) for t in ("i1", "u2", "i4", "u8", "f4", "f8", bool)],
            "power": x**3,
            "index": lax.dynamic_slice(jnp.arange(300.0), [x], [1], allow_negative_indices=False),
        }

    assert_agrees(program, pairs(values), lanes=(8,))


def test_flags_and_choices():
    def program(a, b, n):
        logic = lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor, lax.min, lax.max
        return {
            **named(logic + COMPARISONS, a, b),
            "others": [~a, a.astype(float), a.astype(np.uint8), jnp.where(a, b, ~b), a & True],
            "select": lax.select_n(n, 1.0, 2.0, 3.0),
            "table": jnp.array([True, False, False, True] * 5)[n],
        }

    own = [np.tile(flags, 3) for flags in pairs([False, True])]
    assert_agrees(program, [*own, np.repeat(np.int32([0, 1, 2]), 4)], lanes=(None, 1))


def whole_numbers(shape, dtype, seed=0):
    """Their sums and products are exact in any order."""
    return np.random.default_rng(seed).integers(-4, 5, shape).astype(dtype)


# The first fits in registers, and the second does not.
SHAPES = pytest.mark.parametrize("shape", [(2, 3), (5, 7)], ids=["small", "large"])


@SHAPES
def test_rearrangements(shape, dtype):
    def program(x, shared):
        return {
            "reshape": [x.reshape(shape[::-1]), x.T.ravel(), lax.reshape(x, (x.size,), (1, 0))],
            "broadcast": [x[:, None, :] + shared[None], jnp.broadcast_to(x[0, 0], (4, 9))],
            "slice": [x[1:, ::2], x[::-1, ::-1], x[:0], *jnp.split(x, [1], 1), *jnp.unstack(x)],
            "join": [jnp.concatenate([x, shared, x[:0], x * x]), jnp.stack([shared, x], 1)],
            "pad": [
                lax.pad(x, x[0, 0], config)
                for config in ([(1, 2, 0), (0, 1, 2)], [(-1, 0, 1), (-2, -1, 1)], [(-9, 9, 0)] * 2)
            ],
            "others": [jnp.tile(x, (2, 3)), jnp.roll(x, 2, 1), jnp.tril(x), x + np.eye(*shape)],
        }

    own, shared = whole_numbers((PATHS, *shape), dtype), whole_numbers(shape, dtype, 1)
    assert_agrees(program, [own + dtype(0.5)], [shared], lanes=(8, 1))


@SHAPES
def test_reductions_products_and_sorts(shape, dtype):
    def program(x, odd, shared):
        whole = x.astype(np.int32)
        return {
            "sums": [
                x.sum(),
                x.sum(0),
                x[:0].sum(0),
                x.prod(0),
                whole.sum(1),
                jnp.tile(x, 99).sum(),
            ],
            "extremes": [odd.max(), odd.min(1), whole.max(0), odd.argmax(1), odd.ravel().argmin()],
            "flags": [(x > 3).any(1), (x > -4).all(), lax.reduce_xor(whole, (0, 1))],
            "running": [
                x.cumsum(1),
                jnp.cumprod(x, 0),
                lax.cummax(odd, 1, True),
                lax.cummin(whole),
            ],
            "dots": [x @ shared.T, shared.T @ x, jnp.einsum("ab,ab->b", x, x), whole @ whole[0]],
            "sorts": [jnp.sort(odd), jnp.argsort(odd, 0), *lax.sort((whole, odd, x), num_keys=2)],
        }

    x, shared = whole_numbers((PATHS, *shape), dtype), whole_numbers(shape, dtype, 1)
    odd = np.random.default_rng(2).choice([np.nan, np.inf, -np.inf, *range(1, 20)], x.shape)
    assert_agrees(program, [x, odd.astype(dtype)], [shared], roundings=1, lanes=(8,))


def wild_indices(shape, seed=0):
    choices = [*range(-3, 9), -(2**31), 2**31 - 1, 2**30]
    return np.random.default_rng(seed).choice(choices, shape).astype(np.int32)


@SHAPES
@pytest.mark.parametrize("whose", ["own", "shared"])
def test_gathers(shape, whose, dtype):
    def program(x, i, shared, j):
        x = x if whose == "own" else shared
        numbers = lax.GatherDimensionNumbers((0, 2), (), (1, 0))
        modes = "clip", "fill", "promise_in_bounds"
        return {
            "slices": [lax.dynamic_slice(x, s, (2, 2)) for s in (i[:2], j[:2], (i[0], j[0]))],
            "rows": [
                x[i[0]],
                x[:, i[1]],
                x[i],
                x[j],
                x.ravel()[i[2]],
                x[0][i[0]],
                (x * x)[i[0], i],
            ],
            "runs": [lax.dynamic_slice(x.ravel(), i[:1], [n]) for n in (2, 3, 6)],
            "windows": [lax.gather(x, i.reshape(3, 2), numbers, (1, 2), mode=m) for m in modes],
            "filled": x.at[i].get(mode="fill", fill_value=7),
            "batched": jnp.take_along_axis(x, i[: shape[0], None], 1),
        }

    x, shared = whole_numbers((PATHS, *shape), dtype), whole_numbers(shape, dtype, 1)
    assert_agrees(program, [x, wild_indices((PATHS, 6))], [shared, wild_indices(6, 1)], lanes=(8,))


@SHAPES
def test_scatters(shape, dtype):
    def program(x, i, shared, j):
        rows, numbers = (
            jnp.resize(x, (6, shape[1])),
            lax.ScatterDimensionNumbers((1, 2), (), (0, 1)),
        )
        windows = i.reshape(3, 2), jnp.resize(x, (3, 2, 2)), numbers
        return {
            "slices": [lax.dynamic_update_slice(shared, x[:2, :2], s) for s in (i[:2], j[:2])],
            "rows": [
                getattr(x.at[i], how)(rows) for how in ("add", "subtract", "mul", "min", "max")
            ],
            "set": [x.at[i[0]].set(1), shared.at[j[0], 1].set(5), (x > 0).at[:, i[0]].set(True)],
            "windows": [lax.scatter_add(x, *windows, mode=mode) for mode in ("clip", "drop")],
            "batched": jax.vmap(lambda row, n: row.at[n].add(2))(x, i[: shape[0]]),
            "operand": x,
        }

    x, shared = whole_numbers((PATHS, *shape), dtype), whole_numbers(shape, dtype, 1)
    own, shared = [x, wild_indices((PATHS, 6))], [shared, wild_indices(6, 1)]
    assert_agrees(program, own, shared, roundings=1, lanes=(8,))


def test_small_factorisations(dtype):
    def program(x):
        solves = [
            lax.linalg.triangular_solve(
                x + 9 * jnp.eye(3), x, left_side=a, lower=b, transpose_a=c, unit_diagonal=a == c
            )
            for a, b, c in itertools.product([False, True], repeat=3)
        ]
        return solves, jnp.linalg.cholesky(x @ x.T + jnp.eye(3)), jnp.linalg.cholesky(x * x.T - 99)

    assert_agrees(program, [whole_numbers((PATHS, 3, 3), dtype)], roundings=30, lanes=(4,))


def test_random_numbers(dtype):
    constant = jax.random.key(5)

    def program(seed):
        first, second = jax.random.split(jax.random.key(seed))
        folded = jax.random.fold_in(constant, seed)
        return (
            jax.random.bits(first, (3, 7)),
            jax.random.bits(second, (), np.uint8),
            jax.random.key_data(jax.random.split(folded, 20)[seed]),
            jax.vmap(jax.random.normal)(jnp.stack([first, folded])),
        )

    assert_agrees(program, [np.arange(-2, 9, dtype=np.int32)], roundings=50, lanes=(4,))


def test_calls_and_elementary_functions_of_arrays(dtype):
    @jax.custom_vjp
    def doubled(x):
        return 2 * x

    doubled.defvjp(lambda x: (2 * x, None), lambda _, bar: (2 * bar,))

    def program(x, shared):
        return (
            jax.checkpoint(jnp.exp)(x) + jnp.sin(x * 1e6 * (x > 1)) * jnp.log(shared**2 + 1),
            doubled(jax.nn.relu(lax.stop_gradient(lax.optimization_barrier(x[:2])))),
            lax.platform_dependent(x[0], cpu=jnp.tanh, default=jnp.negative),
            lax.cumlogsumexp(x.reshape(4, 5), 1, reverse=True),
            jnp.interp(x[0], jnp.linspace(-2, 2, 20), shared),
        )

    own = np.random.default_rng(0).normal(size=(PATHS, 20)).astype(dtype)
    assert_agrees(program, [own], [own[0]], roundings=20, lanes=(8, 1))


@pytest.mark.parametrize(
    ("program", "reason"),
    [
        (lambda x: jnp.fft.fft(x).real, "complex"),
        (lambda x: jnp.linalg.eigh(jnp.diag(x))[0], "primitive eigh"),
        (lambda x: x.astype(jnp.bfloat16).astype(x.dtype), "bfloat16"),
        (lambda x: jax.debug.print("{}", x) or x, "side effect"),
        (lambda x: jax.pure_callback(np.sin, x, x), "primitive pure_callback"),
        (lambda x: jax.new_ref(x)[...], "new_ref"),
        (lambda x: x.at[0].apply(jnp.sin), "primitive scatter"),
        (lambda x: jnp.sort(jnp.tile(x, 400)), "primitive sort"),
        (lambda x: jax.random.bits(jax.random.key(x[0].astype(int), impl="rbg")), "rbg"),
        (lambda x: (x[0] + jnp.zeros(2**29)).cumsum()[-1], "bytes of memory"),
    ],
)
def test_what_is_not_covered_is_named(program, reason):
    with pytest.raises(Unsupported, match=reason):
        compile_paths(program, [np.ones((1, 3), np.float32)])


def test_unused_work_need_not_be_covered():
    assert_agrees(lambda x: (jnp.fft.fft(x), x + 1)[1], [np.ones((2, 3), np.float32)])
