"""Random numbers as a pure function of a key, a path and an index.

A value therefore does not depend on how paths are chunked or sharded. The generator is JAX's
default, Threefry-2x32 with 20 rounds. It is written out here because `jax.random` cannot address
one counter, and because in this form it fuses with the transform that follows it.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from .._core.arrays import is_key
from .._core.fusion import materialise
from .._core.special import horner

Words = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)


def _word(value: Any) -> UInt32[Array, "..."]:
    return jnp.asarray(value).astype(jnp.uint32)


@jax.jit
def threefry(key: Words, first: Any, second: Any) -> Words:
    """64 random bits for the counter `(first, second)`. They also serve as a further key."""
    rank = max(map(jnp.ndim, (*key, first, second)))
    k0, k1, a, b = (lax.broadcast_to_rank(_word(v), rank) for v in (*key, first, second))
    schedule = (k0, k1, k0 ^ k1 ^ np.uint32(0x1BD11BDA))
    a, b = lax.add(a, k0), lax.add(b, k1)
    for index in range(20):
        turn, a = np.uint32(_ROTATIONS[index % 8]), lax.add(a, b)
        rotated = lax.bitwise_or(lax.shift_left(b, turn), lax.shift_right_logical(b, 32 - turn))
        b = lax.bitwise_xor(rotated, a)
        if index % 4 == 3:
            done = index // 4 + 1
            a = lax.add(a, schedule[done % 3])
            b = lax.add(b, lax.add(schedule[(done + 1) % 3], np.uint32(done)))
    return a, b


def key_words(key: PRNGKeyArray) -> Words:
    """Two words from a key of any implementation, new style or old."""
    if is_key(key):
        data = jax.random.key_data(key)
    elif getattr(key, "dtype", None) == np.uint32:
        data = jnp.asarray(key)
    else:
        raise TypeError(f"key must be a JAX random key such as jax.random.key(0), got {key!r}.")
    if data.ndim != 1:
        raise ValueError(
            f"key must be one key, got a batch of shape {data.shape[:-1]}. Use paths=, or jax.vmap."
        )
    words = data[0], data[-1]
    for word in range(1, len(data) - 1):
        words = threefry(words, data[word], word)
    return words


def component_key(key: Words, component: Any) -> Words:
    """A hashed key, unrelated to those that `jax.random.split` makes of the same one."""
    wrapped = jax.random.wrap_key_data(jnp.stack(key), impl="threefry2x32")
    fold = jnp.vectorize(
        lambda data: jax.random.key_data(jax.random.fold_in(wrapped, data)), signature="()->(2)"
    )
    words = fold(component + np.uint32(0x4C657679))
    return words[..., 0], words[..., 1]


def stream(key: Words, first: Any, second: Any) -> Words:
    """Another key from a hashed one. Threefry's outputs are independent for any distinct keys."""
    return key[0] ^ _word(first), key[1] ^ _word(second)


def _bits(word: Array, count: int, dtype: Any) -> Array:
    """The top bits as a number. Signed integers convert to floats faster."""
    return lax.bitcast_convert_type(word >> (32 - count), jnp.int32).astype(dtype)


def uniform(words: Words, dtype: Any) -> Float[Array, "..."]:
    """Uniform on (0, 1], with 62 bits next to 0. The lowest bit of each word is left unused."""
    fine = (_bits(words[1], 31, dtype) + 0.5) * 2.0**-31
    return (_bits(words[0], 31, dtype) + fine) * 2.0**-31


def signed_uniform(words: Words, dtype: Any) -> Float[Array, "..."]:
    """`uniform` with a random sign: a two-sided tail probability, and its side."""
    magnitude = uniform(words, dtype)
    return materialise(jnp.where((words[0] & 1) == 1, magnitude, -magnitude))


# With u uniform, sqrt(-log(u / 2)) lies within this centre and radius.
_CENTRE, _RADIUS = 3.75, 2.92


@functools.cache
def _normal_polynomial(degree: int) -> list[float]:
    def magnitude(t: Any) -> Any:
        return -scipy.special.ndtri_exp(-((_CENTRE + _RADIUS * t) ** 2))

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(magnitude, degree)).tolist()


def normal(words: Words, dtype: Any) -> Float[Array, "..."]:
    """A standard normal, by inversion. Its tails reach 9 standard deviations in float32 too."""
    u = signed_uniform(words, dtype)
    t = jnp.sqrt(-jnp.log(jnp.abs(u) / 2)) * (1 / _RADIUS) - _CENTRE / _RADIUS
    powers = _normal_polynomial(17 if dtype == np.float32 else 33)
    # Even and odd powers make two short chains.
    magnitude = horner(powers[::2], t * t) + t * horner(powers[1::2], t * t)
    return jnp.where(u > 0, magnitude, -magnitude)
