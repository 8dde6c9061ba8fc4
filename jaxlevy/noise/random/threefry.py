"""The generator: JAX's default, Threefry-2x32 with 20 rounds.

It is written out here because `jax.random` cannot address one counter.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray, UInt32

from ..._core.arrays import is_key
from ..._core.remembering import is_small_and_known

Words = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)


def as_word(value: Any) -> UInt32[Array, "..."]:
    return jnp.asarray(value).astype(jnp.uint32)


def threefry(key: Words, first: ArrayLike, second: ArrayLike) -> Words:
    """64 random bits for the counter `(first, second)`. They also serve as a further key.

    On NumPy's values it stays in NumPy, which compiles nothing.
    """
    words = *key, first, second
    if any(isinstance(word, jax.Array) for word in words):
        return _compiled_rounds(*words)
    with np.errstate(over="ignore"):
        return _rounds(*(np.asarray(word).astype(np.uint32)[()] for word in words))


def _rounds(k0: Any, k1: Any, a: Any, b: Any) -> Words:
    schedule = (k0, k1, k0 ^ k1 ^ np.uint32(0x1BD11BDA))
    a, b = a + k0, b + k1
    for index in range(20):
        by, a = _ROTATIONS[index % 8], a + b
        b = ((b << by) | (b >> (32 - by))) ^ a
        if index % 4 == 3:
            done = index // 4 + 1
            a, b = a + schedule[done % 3], b + (schedule[(done + 1) % 3] + done)
    return a, b


@jax.jit
def _compiled_rounds(*words: ArrayLike) -> Words:
    rank = max(map(jnp.ndim, words))
    return _rounds(*(lax.broadcast_to_rank(as_word(word), rank) for word in words))


def key_words(key: PRNGKeyArray) -> Words:
    """Two words from a key of any implementation, new style or old."""
    if is_key(key):
        data = jax.random.key_data(key)
    elif getattr(key, "dtype", None) == np.uint32:
        data = key
    else:
        raise TypeError(f"key must be a JAX random key such as jax.random.key(0), got {key!r}.")
    if data.ndim != 1:
        raise ValueError(
            f"key must be one key, got a batch of shape {data.shape[:-1]}. Use paths=, or jax.vmap."
        )
    if is_small_and_known(data):
        data = np.asarray(data)
    words: Any = data[0], data[-1]
    for word in range(1, len(data) - 1):
        words = threefry(words, data[word], word)
    return words


def as_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A new-style key of JAX's default kind, from a key of any kind."""
    return jax.random.wrap_key_data(jnp.stack(key_words(key)), impl="threefry2x32")
