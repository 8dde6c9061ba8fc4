"""From random bits to uniforms and normals."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, UInt32

from ..._core.special import fast_log, horner, polynomial_for
from .threefry import Words


def top_bits(word: UInt32[Array, "..."], count: int, dtype: DTypeLike) -> Float[Array, "..."]:
    """The highest `count < 32` bits as a number. Signed integers convert to floats faster."""
    return lax.bitcast_convert_type(word >> (32 - count), jnp.int32).astype(dtype)


def coarse_uniform(word: UInt32[Array, "..."], dtype: DTypeLike) -> Float[Array, "..."]:
    """Uniform on (0, 1], from 31 bits."""
    return (top_bits(word, 31, dtype) + 0.5) * 2.0**-31


def uniform(words: Words, dtype: DTypeLike) -> Float[Array, "..."]:
    """Uniform on (0, 1], with 62 bits next to 0. The lowest bit of each word is left unused."""
    return (top_bits(words[0], 31, dtype) + coarse_uniform(words[1], dtype)) * 2.0**-31


def with_random_sign(magnitude: Array, word: UInt32[Array, "..."]) -> Float[Array, "..."]:
    """The sign is the word's lowest bit."""
    return jnp.where((word & 1) == 1, magnitude, -magnitude)


def folded(words: Words) -> Words:
    """A coordinate as twice its distance from the nearer end, with the side in the lowest bit.

    `uniform` and `with_random_sign` then resolve both tails, and keep the coordinate's order.
    """
    upper = words[0] >> 31
    return (jnp.where(upper == 1, ~words[0], words[0]) << 1) | upper, words[1]


def _sine_over_angle(square: np.ndarray) -> np.ndarray:
    return np.pi * np.sinc(np.sqrt(square))


def _cosine(square: np.ndarray) -> np.ndarray:
    return np.cos(np.pi * np.sqrt(square))


def _sine_and_cosine(half_turns: Array) -> tuple[Array, Array]:
    """Of `pi * half_turns` within a quarter turn of 0."""
    if half_turns.dtype == np.float32:
        sine, cosine = (polynomial_for(f, 0, 0.25, 4) for f in (_sine_over_angle, _cosine))
    else:
        taylor = [(-1) ** (n // 2) * math.pi**n / math.factorial(n) for n in range(22)]
        sine, cosine = taylor[1::2], taylor[::2]
    square = half_turns * half_turns
    return half_turns * horner(sine, square), horner(cosine, square)


@functools.partial(jax.jit, static_argnums=1)
def normal_pair(words: tuple[UInt32[Array, "..."], ...], dtype: DTypeLike) -> tuple[Array, Array]:
    """Two independent standard normals, by Box and Muller: `sqrt(-2 log u) (sin a, cos a)`.

    The angle covers half a turn, and the radius has a random sign. In float32, two words give `u`
    39 bits and the angle 24, so the tails reach 7.4. In float64, four words give each of them 62
    bits, and the tails reach 9.3.
    """
    first, second, *others = words
    if dtype == np.float32:
        fine = (top_bits(second << 24, 8, dtype) + 0.5) * 2.0**-8
        u = (top_bits(first, 31, dtype) + fine) * 2.0**-31
        half_turns = (top_bits(second, 24, dtype) - 2**23 + 0.5) * 2.0**-24
    else:
        u = uniform((first, second), dtype)
        half_turns = uniform((others[0], others[1]), dtype) - 0.5
    radius = with_random_sign(jnp.sqrt(-2 * fast_log(u)), first)
    sine, cosine = _sine_and_cosine(half_turns)
    return radius * sine, radius * cosine
