"""The generator: JAX's default, Threefry-2x32 with 20 rounds.

It is written out here because `jax.random` cannot address one counter, and because in this form it
fuses with the transform that follows it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray, UInt32

from .._core.arrays import is_key

Words = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)


def as_word(value: Any) -> UInt32[Array, "..."]:
    return jnp.asarray(value).astype(jnp.uint32)


@jax.jit
def threefry(key: Words, first: ArrayLike, second: ArrayLike) -> Words:
    """64 random bits for the counter `(first, second)`. They also serve as a further key."""
    rank = max(map(jnp.ndim, (*key, first, second)))
    k0, k1, a, b = (lax.broadcast_to_rank(as_word(v), rank) for v in (*key, first, second))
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


def as_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A new-style key of JAX's default kind, from a key of any kind."""
    return jax.random.wrap_key_data(jnp.stack(key_words(key)), impl="threefry2x32")
