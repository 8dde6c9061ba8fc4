"""A Monte Carlo estimate with its error."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._core.arrays import as_float, is_traced
from .._core.special import safe_sqrt
from .events import with_unseen_events


def _with_error(value: float, stderr: float) -> str:
    """`value ± stderr`, both rounded at the second digit of `stderr`."""
    if not (math.isfinite(value) and 0 < stderr < math.inf):
        return f"{value:.7g} ± {stderr:.2g}"
    digits = math.floor(math.log10(max(abs(value), stderr))) - math.floor(math.log10(stderr)) + 2
    return f"{value:#.{min(digits, 16)}g} ± {stderr:#.2g}".replace(". ", " ").rstrip(".")


class Estimate(eqx.Module):
    """A Monte Carlo estimate. It passes through `jit`, `vmap` and `grad`.

    Attributes:
        value: The estimate: a scalar, or an array of several.
        stderr: Its standard error, of the same shape. This is sampling error alone.
        bias: The estimated size of the scheme's bias, or None where it was not estimated.
        levels: The table of levels of a multilevel estimate, or None.
        plan: The levels and sample sizes that `expectation` chose, or None.
    """

    value: Float[Array, "*shape"]
    stderr: Float[Array, "*shape"]
    bias: Float[Array, "*shape"] | None = None
    levels: Any = None
    plan: Any = None

    def __repr__(self) -> str:
        numbers = (self.value, self.stderr, self.bias)
        is_number = (isinstance(x, float | int) or eqx.is_array(x) for x in numbers[:2])
        if is_traced(self) or not all(is_number):
            return eqx.tree_pformat(self)
        value, stderr = np.broadcast_arrays(np.asarray(self.value), np.asarray(self.stderr))
        formatter: Any = {"int": lambda i: _with_error(float(value.flat[i]), float(stderr.flat[i]))}
        index = np.arange(value.size).reshape(value.shape)
        text = np.array2string(
            index, separator=", ", formatter=formatter, threshold=24, prefix="Estimate("
        )
        if self.bias is not None:
            text += f", bias about {np.max(np.abs(np.asarray(self.bias))):.2g}"
        has_table = self.levels is not None and value.shape == self.levels._shape
        return f"Estimate({text})" + (f"\n{self.levels!r}" if has_table else "")


def score_terms(
    samples: Float[Array, "paths *shape"], score: Float[Array, " paths"], sets: np.ndarray | None
) -> Float[Array, "paths *shape"]:
    """Zeros, whose derivative is what the paths' weights add to that of the samples.

    Each sample is taken from the mean of the others, which lowers the variance and adds no bias.
    If only `sets` of them are independent, the others are those outside its own.
    """
    samples, count = lax.stop_gradient(samples), len(samples)
    deviations, column = samples - samples.mean(axis=0)[None], (-1, *[1] * (samples.ndim - 1))
    if sets is None:
        centred = deviations * (count / (count - 1))
    elif not sets.any():
        centred = samples
    else:
        own = jax.ops.segment_sum(deviations, sets, int(sets.max()) + 1)
        others = (count - np.bincount(sets)).astype(samples.dtype).reshape(column)
        centred = deviations + (own / others)[sets]
    return score.reshape(column) * centred


def from_samples(
    samples: Float[ArrayLike, "paths *shape"],
    copies: int | None = None,
    event: ArrayLike = 0.0,
    score: Float[Array, " paths"] | None = None,
) -> Estimate:
    """The mean of the samples along the first axis, with its standard error.

    They are independent, or else sample `i` is in the set `i % copies`, and the sets are. With `d`
    for a set's summed deviations from the mean, and `n` for its size, the error's square is
    `sum(d²) / (paths² - sum(n²))`. For a single set it is unknown, and stated as infinite.
    It allows for unseen events of the size `event`, and for the paths' `score`.
    """
    samples = as_float(samples, "samples")
    count = samples.shape[0] if samples.ndim else 1
    if count < 2:
        raise ValueError(f"A standard error needs at least 2 paths, got {count}. Use more paths.")
    mean = samples.mean(axis=0)
    if score is not None:
        sets = None if copies is None else np.arange(count, dtype=np.int32) % copies
        terms = score_terms(samples, score, sets)
        # A squared deviation takes the weight once.
        mean, samples = mean + terms.mean(axis=0), samples + terms / 2
    copies = copies or count
    if copies == 1:
        return Estimate(mean, jnp.full_like(mean, jnp.inf))
    size, larger = divmod(count, copies)
    spare = [(0, -count % copies)] + [(0, 0)] * mean.ndim
    by_set = jnp.pad(samples - mean[None], spare).reshape(-1, copies, *mean.shape).sum(axis=0)
    pairs = count**2 - larger * (size + 1) ** 2 - (copies - larger) * size**2
    squared_error = jnp.square(by_set / pairs**0.5).sum(axis=0)
    return Estimate(mean, safe_sqrt(with_unseen_events(squared_error, event, count)))
