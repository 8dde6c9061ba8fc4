"""Primitives on whole arrays that are written in simpler ones, mostly for `jax.random`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import threefry_prng_impl as _threefry
from jaxtyping import Array

from jaxlevy._backend.kernel import Unsupported

_ROTATIONS = 13, 15, 26, 6, 17, 29, 16, 24
_LARGEST_MATRIX = 8


@jax.jit
def _threefry2x32(first: Array, second: Array, a: Array, b: Array) -> list[Array]:
    keys = first, second, first ^ second ^ np.uint32(0x1BD11BDA)
    a, b = a + first, b + second
    for n in range(1, 21):
        by, a = _ROTATIONS[(n - 1) % 8], a + b
        b = ((b << by) | (b >> (32 - by))) ^ a
        if n % 4 == 0:
            a, b = a + keys[n // 4 % 3], b + (keys[(n // 4 + 1) % 3] + np.uint32(n // 4))
    return [a, b]


def _for_each_key(fn: Callable[..., Array], keys: Array, *data: Array) -> Array:
    if str(keys.dtype) != "key<fry>":
        raise Unsupported(f"random keys of the type {keys.dtype}")
    shape = jnp.broadcast_shapes(keys.shape, *(x.shape for x in data))
    for _ in shape:
        fn = jax.vmap(fn)
    words = jnp.broadcast_to(jax.random.key_data(keys), (*shape, 2))
    return fn(words, *(jnp.broadcast_to(x, shape) for x in data))


def _seed(seeds: Array, impl: Any) -> Array:
    words = jax.vmap(_threefry.seed)(seeds.ravel()).reshape(*seeds.shape, 2)
    if impl is not _threefry:
        raise Unsupported(f"random keys of the kind {impl.name}")
    return _keys(words)


def _keys(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _bits(keys: Array, bit_width: int, shape: tuple[int, ...], **params: Any) -> list[Array]:
    if params.get("num_streams", 1) != 1:
        raise Unsupported("the primitive random_bits, with several streams")
    return [_for_each_key(lambda words: _threefry.random_bits(words, bit_width, shape), keys)]


def _counters(shape: tuple[int, ...], **_: Any) -> list[Array]:
    """The high and low words of each entry's position. No array here needs the high one."""
    return [jnp.zeros(shape, np.uint32), lax.iota(np.uint32, math.prod(shape)).reshape(shape)]


def _cumlogsumexp(x: Array, axis: int, reverse: bool) -> Array:
    rows = jnp.moveaxis(x, axis, 0)
    start = jnp.full(rows.shape[1:], -np.inf, x.dtype)
    _, sums = lax.scan(lambda a, b: (c := jnp.logaddexp(a, b), c), start, rows, reverse=reverse)
    return jnp.moveaxis(sums, 0, axis)


def _check_size(name: str, matrix: Array) -> int:
    if (size := matrix.shape[-1]) > _LARGEST_MATRIX:
        raise Unsupported(f"the primitive {name}, of {size} rows")
    return size


def _cholesky(matrix: Array) -> Array:
    """Column by column. As in LAPACK, it is all NaN unless every pivot is positive."""
    rows, columns, fine = np.arange(_check_size("cholesky", matrix)), [], True
    for n in rows:
        column = matrix[..., n] - sum(c * c[..., n, None] for c in columns)
        pivot = column[..., n, None]
        fine &= pivot > 0
        columns.append(jnp.where(rows >= n, column / jnp.sqrt(pivot), 0))
    return jnp.where(jnp.expand_dims(fine, -1), jnp.stack(columns, -1), np.nan)


def _triangular_solve(a: Array, b: Array, left_side: bool, lower: bool, **params: Any) -> Array:
    if params["transpose_a"] == left_side:
        a, lower = a.mT, not lower
    b, rows = b if left_side else b.mT, {}
    for n in range(_check_size("triangular_solve", a))[:: 1 if lower else -1]:
        rest = b[..., n, :] - sum(a[..., n, k, None] * row for k, row in rows.items())
        rows[n] = rest if params["unit_diagonal"] else rest / a[..., n, n, None]
    return jnp.stack([rows[n] for n in sorted(rows)], -2 if left_side else -1)


LOWERINGS: dict[str, Callable[..., Any]] = {
    "threefry2x32": _threefry2x32,
    "cumlogsumexp": _cumlogsumexp,
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
    "iota_2x32_shape": _counters,
    "random_seed": _seed,
    "random_split": lambda keys, shape, **_: _keys(
        _for_each_key(functools.partial(_threefry.split, shape=shape), keys)
    ),
    "random_fold_in": lambda keys, data: _keys(_for_each_key(_threefry.fold_in, keys, data)),
    "random_bits": _bits,
    "polynomial": lambda x, *terms, **_: functools.reduce(
        lambda total, term: total * x + term, terms[-2::-1], terms[-1] + jnp.zeros_like(x)
    ),
}
