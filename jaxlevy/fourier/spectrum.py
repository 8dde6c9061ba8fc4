"""What the exponent on its two axes says about the law of a step: its scales and its tails.

Nothing here has a derivative. It only decides where the inversion integrals are sampled.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from .._core.derivatives import frozen
from ..process import LevyProcess
from .families import recurring_decay

# The real arguments at which the cumulant is tabulated, on each side of 0.
TILTS = 512
# A law has a density if its atoms have no more probability than this.
NEGLIGIBLE_ATOM = 1e-9


def negligible_depth(dtype: DTypeLike) -> float:
    """A term that is smaller than another by `exp` of this is lost in its rounding."""
    return 18.0 if dtype == np.float32 else 32.0


class Spectrum(NamedTuple):
    """The law of a process less its drift, for each of some times."""

    # Where the bulk lies, and its size. Unlike moments, these ignore rare jumps.
    centre: Float[Array, " times"]
    width: Float[Array, " times"]
    # The frequency past which the characteristic function is negligible.
    bandwidth: Float[Array, " times"]
    # At each of `_log_frequencies`, the speed at which detail of that fineness travels.
    speeds: Float[Array, " frequencies"]
    # The probability of the moves that have no density.
    atom: Float[Array, " times"]
    # Real arguments `s` that lead away from 0 on each side, with the cumulant at them, and a
    # penalty for coming close to 0 or to the end of the strip. All are 0 for a heavy tail.
    tilts: Float[Array, "2 tilts"]
    cumulants: Float[Array, "2 tilts"]
    barriers: Float[Array, "2 tilts"]
    # The index of the heaviest power-law tail, or infinity.
    tail_index: Float[Array, ""]

    def side_of(self, x: Float[Array, " times"]) -> Float[Array, " times"]:
        """1 above the centre, and -1 below. The inversion gives the tail on this side."""
        return jnp.where(x > self.centre, 1, -1).astype(x.dtype)

    def speed_at(self, frequency: Float[Array, " points"]) -> Float[Array, " points"]:
        logs = _log_frequencies(frequency.dtype)
        index = (jnp.log(frequency) - logs[0]) * (1 / (logs[1] - logs[0]))
        last = jnp.sum(jnp.isfinite(self.speeds), dtype=np.int32) - 1
        return self.speeds[jnp.minimum(index.astype(np.int32), last)]

    def at(self, index: Int[Array, " chosen"]) -> "Spectrum":
        """The spectrum for some of its times."""
        names = ("centre", "width", "bandwidth", "atom")
        return self._replace(**{name: getattr(self, name)[index] for name in names})

    def for_derivatives(self) -> "Spectrum":
        """The same, reaching further where decay is slow: each derivative weighs frequency more."""
        slowness = self.bandwidth * self.width / negligible_depth(self.bandwidth.dtype)
        highest = np.exp(_log_frequencies(self.bandwidth.dtype)[-1])
        bandwidth = self.bandwidth * jnp.sqrt(jnp.maximum(slowness, 1))
        return self._replace(bandwidth=jnp.minimum(bandwidth, highest))


def _log_frequencies(dtype: DTypeLike) -> np.ndarray:
    """Wide enough for any units, with squares that are finite."""
    span, count = (41, 256) if dtype == np.float32 else (100, 512)
    return np.linspace(-span, span, count, dtype=dtype)


def _tilt_table(
    process: LevyProcess, longest: Array, shortest: Array
) -> tuple[Array, Array, Array]:
    """Tilts in geometric steps, away from 0 at first and then towards the end of the strip.

    They are `1 / (1 / r + 1 / edge)`, for `r` from below `1 / longest` to beyond the edge, or
    with no edge beyond `1 / shortest`. Also returns the cumulants and the barriers of `Spectrum`.
    """
    assert process.measure is not None
    dtype = longest.dtype
    edge = jnp.abs(jnp.array(process.strip(), dtype))[:, None]
    heavy = edge == 0
    edge = jnp.where(heavy, 1 / shortest, edge)
    low = jnp.log(jnp.minimum(1 / longest, edge)) - 5
    high = jnp.where(jnp.isinf(edge), 10 - jnp.log(shortest), jnp.log(edge) + 10)
    log_step = low + (high - low) * np.linspace(0, 1, TILTS, dtype=dtype)[None]
    step = jnp.exp(log_step)
    tilts = jnp.where(heavy, 0, np.array([[-1], [1]], dtype) * step / (1 + step / edge))
    cumulants = process.measure.unchecked_cumulant(tilts) + (tilts * process.volatility) ** 2 / 2
    barriers = jnp.where(heavy, 0, 2 * jnp.log1p(step / edge) - log_step)
    return tilts, jnp.where(jnp.isnan(cumulants), jnp.inf, cumulants), barriers


def _first_frequencies(
    u: Float[Array, " frequencies"], decay: Array, lasting: Array, t: Float[Array, " times"]
) -> Float[Array, "2 times"]:
    """Where `t * decay` first reaches 1, and where `t * lasting` has made `M(i u)` negligible."""
    decays = jnp.stack([decay, lasting])
    decays = lax.cummax(jnp.where(jnp.isnan(decays), jnp.inf, decays), axis=1)
    levels = np.array([[1], [negligible_depth(t.dtype)]], t.dtype) / t[None]
    search = functools.partial(jnp.searchsorted, method="compare_all" if len(t) == 1 else "scan")
    return u[jax.vmap(search)(decays[:, :-1], levels)]


def find_spectrum(process: LevyProcess, t: Float[Array, " times"]) -> Spectrum:
    """The spectrum of a process that has a measure, at positive times."""
    process, t = frozen((process, t))
    assert process.measure is not None
    u = jnp.asarray(np.exp(_log_frequencies(t.dtype)))
    exponent = process.measure.unchecked_cumulant(1j * u)
    # `abs(M(i u))` is `exp(-t decay)`, and never again more than `exp(-t lasting)`.
    decay = (u * process.volatility) ** 2 / 2 - exponent.real
    lasting = decay - recurring_decay(process.measure, u)
    bulk_frequency, bandwidth = _first_frequencies(u, decay, lasting, t)
    width = 1 / bulk_frequency

    branches = process.measure.branches()
    empty = branches.weight == 0
    finitely_many = (process.volatility == 0) & jnp.all(empty | (branches.inner_index < 0))
    smoothing_rate = jnp.where(jnp.isfinite(lasting), lasting, 0).max()
    atom = jnp.where(finitely_many, jnp.exp(-t * smoothing_rate), 0)
    # Where a one-sided law ends, its saddles lie as far out as its highest frequencies.
    finest = jnp.minimum(width, 30 / bandwidth).min()
    table = _tilt_table(process, jnp.maximum(width.max(), branches.scale.max()), finest)
    tail_index = jnp.where(empty, jnp.inf, branches.outer_index).min()
    spectrum = Spectrum(t, width, bandwidth, exponent.imag / u, atom, *table, tail_index)
    return spectrum._replace(centre=t * spectrum.speed_at(bulk_frequency))
