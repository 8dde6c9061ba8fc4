"""Where a scheme gets its random numbers.

Each number has an address, and no state is carried. So a path does not depend on the others, and a
gradient can draw a number again rather than store it.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._core.record import Record
from .sobol import Points, share_of
from .threefry import Words, as_word, key_words, threefry
from .transforms import folded, normal_pair, uniform, with_random_sign

# Sets the first hash apart from those that `jax.random.split` makes of the same key.
_SALT = np.uint32(0x4C657679)
# The streams of the Sobol points' scrambles, and of their digits past the first 32.
_SCRAMBLES, _FINE_DIGITS = np.uint32(2**31), np.uint32(2**31 + 2**30)


class Source(Record):
    """Pseudo-random numbers, addressed by a path and an index, which broadcast together.

    With `points`, it also has coordinates that are spread evenly over the paths.
    """

    key: Words
    points: Points | None = None

    @classmethod
    def from_key(cls, key: PRNGKeyArray) -> "Source":
        """The source of a JAX key of any kind."""
        return cls(key_words(key)).fork(_SALT, _SALT)

    def fork(self, first: ArrayLike, second: ArrayLike) -> "Source":
        """An independent source for each pair of integers. Draw nothing from the one forked."""
        return Source(threefry(self.key, first, second), self.points)

    def stream(self, first: ArrayLike, second: ArrayLike = 0) -> "Source":
        """An independent source at no cost, since Threefry's outputs are so for distinct keys.

        Unlike forks, streams of streams coincide with other streams.
        """
        return Source((self.key[0] ^ as_word(first), self.key[1] ^ as_word(second)), self.points)

    def with_points(self, points: Points | None) -> "Source":
        return Source(self.key, points)

    def share(self, number: ArrayLike, count: ArrayLike) -> "Source":
        """The same pseudo-random numbers, and the Sobol dimensions of one of `count` uses."""
        return self.with_points(share_of(self.points, number, count))

    def even_words(self, path: Array, order: Array) -> Words:
        """A coordinate's 64 digits. Two uses of one stream must not have an `order` in common."""
        assert self.points is not None
        word = self.points.word(self.stream(_SCRAMBLES).key, path, order)
        return word, self.stream(_FINE_DIGITS).words(path, order)[0]

    def even_normals(self, path: Array, order: Array, dtype: DTypeLike) -> Float[Array, "..."]:
        """The standard normal that has a coordinate for its quantile."""
        words = folded(self.even_words(path, order))
        tails = uniform(words, dtype)
        return with_random_sign(ndtri(tails / 2), words[0])

    def words(self, path: ArrayLike, index: ArrayLike) -> Words:
        """64 random bits."""
        return threefry(self.key, path, index)

    def uniforms(self, path: ArrayLike, index: ArrayLike, dtype: DTypeLike) -> Float[Array, "..."]:
        """Uniforms on (0, 1], with 62 bits next to 0."""
        return uniform(self.words(path, index), dtype)

    def normal_pair_at(self, path: Array, index: Array, dtype: DTypeLike) -> tuple[Array, Array]:
        words = self.words(path, index)
        if dtype == np.float64:
            words += self.words(path, ~index)
        return normal_pair(words, np.dtype(dtype))

    def normals(
        self, path: Int[Array, ""], first: Int[Array, ""], count: int, dtype: DTypeLike
    ) -> Float[Array, " count"]:
        """The standard normals at `count` consecutive indices, of which the `first` is even."""

        def pair(index: Array, _: None = None) -> tuple[Array, Array]:
            return index + 1, jnp.stack(self.normal_pair_at(path, index, dtype))

        if count <= 2:
            return pair(first >> 1)[1][:count]
        return lax.scan(pair, first >> 1, length=-(-count // 2))[1].ravel()[:count]

    def several_normals(
        self, path: Int[Array, ""], index: Int[Array, ""], count: int, dtype: DTypeLike
    ) -> Float[Array, " count"]:
        """`count` standard normals for one address, from the streams `(0, 0)` to `(0, count)`."""

        def pair(number: Array) -> Array:
            return jnp.stack(self.stream(0, number).normal_pair_at(path, index, dtype))

        if count <= 2:
            return pair(jnp.int32(0))[:count] if count else jnp.zeros(0, dtype)
        return lax.map(pair, jnp.arange(-(-count // 2), dtype=jnp.int32)).ravel()[:count]
