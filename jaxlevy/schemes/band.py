"""The band of a branch's smaller jumps, where each step holds several.

The pool reads a table and scatters for every jump, and neither is vectorised. But most jumps of a
busy branch lie in a narrow band of ranks, where one polynomial gives the size. Jumps in disjoint
sets of ranks are independent, so the pool skips that band and each step draws its own share: a
Poisson number of jumps with uniform ranks. The law is the same.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import any_left
from .._core.cpu import materialise
from .._core.special import horner, safe_log
from ..measures.branches import PerBranch
from ..sources.source import Source
from ..sources.transforms import coarse_uniform, uniform
from .base import Tile
from .jumps import LargeJumps
from .rounds import AbstractRounds, Round

T = TypeVar("T")

# The band's first rank over its last.
_START = 1 / 32
# With fewer of the band's jumps in a step, too many slots are empty and the pool is quicker.
_FEWEST_IN_A_STEP = 2.5
# A step's jumps come in layers of at most this mean. A layer has over `_SLOTS` with odds of 1e-24.
_LAYER_MEAN, _SLOTS, _ROUND_SLOTS = 32, 108, 4
_FIT_NODES = 48
# The polynomial's degree, and the relative error in a size that it may have.
_ACCURACY = {np.dtype(np.float32): (8, 5e-5), np.dtype(np.float64): (14, 1e-7)}
# Streams of the source that the pool does not use.
_COUNTS, _RANKS, _TIMES = 2**28, 2**29, 2**30


def _position(u: Array) -> Array:
    """The polynomial's variable in [-1, 1], for the rank that lies the share `u` along the band.

    The square root moves the singularity at rank 0 away, which halves the degree.
    """
    low = _START**0.5
    return jnp.sqrt(_START + (1 - _START) * u) * (2 / (1 - low)) - (1 + low) / (1 - low)


class BandSizes(NamedTuple):
    """A size is `smallest / polynomial`. A power law's reciprocal is nearly one as it stands."""

    smallest: PerBranch
    powers: Float[Array, "branches degree+1"]


class Band(eqx.Module):
    """The `width` ranks from `start` on. A branch with no band has the width 0."""

    start: PerBranch
    width: PerBranch
    layers: PerBranch
    # The probability that a layer has more jumps than each slot's number.
    survival: Float[Array, "branches slots"]
    sizes: BandSizes


def _fit(jumps: LargeJumps, end: PerBranch) -> tuple[BandSizes, Bool[Array, " branches"]]:
    """The polynomials for bands that stop at the rank `end`, and whether each is close enough."""
    chebyshev, dtype, low = np.polynomial.chebyshev, end.dtype, _START**0.5
    degree, tolerance = _ACCURACY[dtype]
    nodes = chebyshev.chebpts1(_FIT_NODES)
    shares = ((low + (1 - low) * (nodes + 1) / 2) ** 2).astype(dtype)
    branch = jnp.arange(len(end), dtype=jnp.int32)[:, None]
    logs = jumps.log_size(branch, jnp.maximum(end, 1)[:, None] * shares[None])
    # A fit that will be thrown away must stay finite, for the sake of the gradient.
    usable = (end > 0) & (logs[:, 0] - logs[:, -1] < 10)
    logs = jnp.where(usable[:, None], logs, 0)
    reciprocals = jnp.exp(logs[:, -1:] - logs)
    basis = chebyshev.chebvander(nodes, degree)
    to_powers = np.zeros((degree + 1, degree + 1))
    for order in range(degree + 1):
        to_powers[order, : order + 1] = chebyshev.cheb2poly(np.eye(order + 1)[order])

    def times(rows: Array, matrix: np.ndarray) -> Array:
        return jnp.matmul(rows, matrix.astype(dtype), precision="highest")

    # These weights make the errors relative ones, for an index near 1.
    to_series = np.linalg.pinv(basis / shares[:, None]) / shares[None]
    # In one product, rounding would swamp the high powers.
    series = times(reciprocals, to_series.T)
    error = jnp.abs(times(series, basis.T) / reciprocals - 1).max(axis=1)
    smallest = jumps.signed_scale * jnp.exp(logs[:, -1])
    return BandSizes(smallest, times(series, to_powers)), usable & (error < tolerance)


def plan_band(jumps: LargeJumps, steps: Float[Array, ""]) -> Band:
    """The band that ends with each branch's table, if it is worth having and smooth enough."""
    # Any fixed split of the ranks leaves the pathwise derivative right.
    end, steps = lax.stop_gradient((jnp.minimum(jumps.ramp_start, jumps.reach), steps))
    busy = end * (1 - _START) >= _FEWEST_IN_A_STEP * steps
    sizes, smooth = _fit(jumps, jnp.where(busy, end, 0))
    width = jnp.where(busy & smooth, end * (1 - _START), 0)
    layers = jnp.ceil(width / steps / _LAYER_MEAN)
    mean = (width / steps / jnp.maximum(layers, 1))[:, None]
    counts = np.arange(_SLOTS + 1, dtype=end.dtype)[None]
    log_factorials = scipy.special.gammaln(counts + 1).astype(end.dtype)
    masses = jnp.exp(counts * safe_log(mean) - mean - log_factorials)
    # One product gives the total too. A sum would round differently under `jit`, and move a jump.
    at_least = np.tril(np.ones((_SLOTS + 1, _SLOTS + _ROUND_SLOTS + 1), end.dtype))
    tails = jnp.matmul(masses, at_least, precision="highest")
    survival = tails[:, 1:] / tails[:, :1]
    one = np.eye(1, sizes.powers.shape[1], dtype=end.dtype)
    sizes = sizes._replace(powers=jnp.where(width[:, None] > 0, sizes.powers, one))
    return Band(end - width, width, layers, survival, sizes)


class _Round(NamedTuple):
    branch: Int[Array, ""]
    first_row: Int[Array, ""]
    # One array for each slot.
    positions: list[Float[Array, "rows paths"]]
    in_use: list[Bool[Array, "rows paths"]]

    def sizes(self, law: BandSizes) -> Array:
        powers = list(law.powers[self.branch])

        def size(x: Array) -> Array:
            return 1 / (horner(powers[::2], x * x) + x * horner(powers[1::2], x * x))

        slots = zip(self.in_use, self.positions, strict=True)
        return law.smallest[self.branch] * sum(jnp.where(u, size(x), 0) for u, x in slots)

    def add(self, cells: Array, sizes: Array) -> Array:
        total = self.read(cells) + materialise(sizes)
        return lax.dynamic_update_slice_in_dim(cells, total, self.first_row, 0)

    def read(self, cells: Array) -> Array:
        return lax.dynamic_slice_in_dim(cells, self.first_row, len(self.in_use[0]))

    def filled(self) -> Array:
        return jnp.sum(jnp.stack(self.in_use), axis=(0, 1), dtype=jnp.int32)


class BandRounds(AbstractRounds):
    """The band's jumps in the given steps, which are the rows of its cells.

    With `fractions`, only those that fall in that first part of each step.
    """

    source: Source
    tile: Tile
    layers: PerBranch
    survival: Float[Array, "branches slots"]
    # The first share of the band's ranks, if the pool draws those.
    omitted: PerBranch | None
    steps: Int[Array, " rows"]
    fractions: Float[Array, " rows"] | None

    def _uniforms(self, source: Source, stream: Array, slot: Array, steps: Array) -> list[Array]:
        """One array for each slot of a round. In float32, a word is enough for each."""
        paths, dtype = self.tile.paths[None], self.survival.dtype

        def words(offset: int) -> tuple[Array, Array]:
            return source.stream(stream + ((slot + offset) << 20)).words(paths, steps)

        if dtype == np.float64:
            return [uniform(words(offset), dtype) for offset in range(_ROUND_SLOTS)]
        pairs = range(0, _ROUND_SLOTS, 2)
        return [coarse_uniform(word, dtype) for offset in pairs for word in words(offset)]

    def fold(self, visit: Callable[[T, Round], T], total: T) -> T:
        tile, rows, dtype = self.tile, len(self.steps), self.survival.dtype
        most = min(max(tile.kernel_numbers // len(tile.paths), 1), rows)
        group = max(size for size in range(1, most + 1) if rows % size == 0)

        def visit_rows(branch: Array, layer: Array, first_row: Array, total: T) -> T:
            source, survival = self.source.stream(branch + 1, layer), self.survival[branch]
            steps = lax.dynamic_slice_in_dim(self.steps, first_row, group)[:, None]
            # By inversion, a slot is in use where this level is below its survival probability.
            level = source.stream(_COUNTS).uniforms(tile.paths[None], steps, dtype)
            real = (steps < tile.steps) & (layer.astype(dtype) < self.layers[branch])
            level = materialise(jnp.where(real, level, 2))
            lowest = level.min()

            def one_round(state: tuple[Array, T]) -> tuple[Array, T]:
                slot, total = state
                in_use = [level <= p for p in lax.dynamic_slice(survival, [slot], [_ROUND_SLOTS])]
                if self.fractions is not None:
                    until = lax.dynamic_slice_in_dim(self.fractions, first_row, group)[:, None]
                    times = self._uniforms(source, jnp.int32(_TIMES), slot, steps)
                    in_use = [u & (time <= until) for u, time in zip(in_use, times, strict=True)]
                ranks = self._uniforms(source, jnp.int32(_RANKS), slot, steps)
                if self.omitted is not None:
                    pairs = zip(in_use, ranks, strict=True)
                    in_use = [used & (rank > self.omitted[branch]) for used, rank in pairs]
                round_ = _Round(branch, first_row, list(map(_position, ranks)), in_use)
                return slot + _ROUND_SLOTS, visit(total, round_)

            def unfinished(state: tuple[Array, T]) -> Array:
                return any_left(lowest <= survival[state[0]])

            return lax.while_loop(unfinished, one_round, (jnp.zeros((), jnp.int32), total))[1]

        def visit_branch(branch: Array, total: T) -> T:
            def next_rows(state: tuple[Array, T]) -> tuple[Array, T]:
                layer, place = jnp.divmod(state[0], rows // group)
                return state[0] + 1, visit_rows(branch, layer, place * group, state[1])

            def unfinished(state: tuple[Array, T]) -> Array:
                return any_left((state[0] // (rows // group)).astype(dtype) < self.layers[branch])

            return lax.while_loop(unfinished, next_rows, (jnp.zeros((), jnp.int32), total))[1]

        return lax.fori_loop(np.int32(0), np.int32(len(self.layers)), visit_branch, total)
