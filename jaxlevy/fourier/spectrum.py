"""What the exponent on its two axes says about the law of a step: its scales and its tails.

Nothing here has a derivative. It only decides where the inversion integrals are sampled.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from .._core.derivatives import frozen
from ..measures.atoms import Atoms
from ..measures.base import AbstractMeasure, Sum
from ..measures.branches import Branches
from ..measures.merton import Merton
from ..process import LevyProcess

RUNGS = 512


class FromPeak(AbstractMeasure):
    """A measure whose cumulant lacks the linear part, so that a sharp peak stays at 0."""

    measure: AbstractMeasure
    shortest: Float[Array, ""]

    @property
    def speed(self) -> Float[Array, ""]:
        """The drift that was taken out."""
        return self.measure.split_cumulant(jnp.zeros_like(self.shortest), self.shortest)[1]

    @property
    def continues_past_strip(self) -> bool:
        return self.measure.continues_past_strip

    def branches(self) -> Branches:
        return self.measure.branches()

    def unchecked_cumulant(self, s: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
        return self.measure.split_cumulant(s, self.shortest)[0]

    def strip(self) -> tuple[Any, Any]:
        return self.measure.strip()


def terms_of(measure: AbstractMeasure) -> tuple[AbstractMeasure, ...]:
    measure = measure.measure if isinstance(measure, FromPeak) else measure
    return measure.parts if isinstance(measure, Sum) else (measure,)


def negligible_depth(dtype: Any) -> float:
    """A term that is smaller than another by `exp` of this is lost in its rounding."""
    return 18.0 if dtype == np.float32 else 32.0


class Spectrum(NamedTuple):
    """The law of a process less its drift, for each of some times."""

    # Where the bulk lies, and its size. Unlike moments, these ignore rare jumps.
    centre: Float[Array, " times"]
    width: Float[Array, " times"]
    # The frequency past which the characteristic function is negligible.
    reach: Float[Array, " times"]
    # At each of `_log_frequencies`, the speed at which detail of that fineness travels.
    speeds: Float[Array, " frequencies"]
    atom: Float[Array, " times"]
    # Real arguments `s` that lead away from 0 on each side, with the cumulant at them, and a
    # penalty for coming close to 0 or to the end of the strip. All are 0 for a heavy tail.
    tilts: Float[Array, "2 rungs"]
    cumulants: Float[Array, "2 rungs"]
    barriers: Float[Array, "2 rungs"]
    # The index of the heaviest power-law tail, or infinity.
    tail_index: Float[Array, ""]

    def speed_at(self, frequency: Float[Array, " points"]) -> Float[Array, " points"]:
        logs = _log_frequencies(frequency.dtype)
        index = (jnp.log(frequency) - logs[0]) * (1 / (logs[1] - logs[0]))
        last = jnp.sum(jnp.isfinite(self.speeds), dtype=np.int32) - 1
        return self.speeds[jnp.minimum(index.astype(np.int32), last)]

    def at(self, index: Int[Array, " chosen"]) -> "Spectrum":
        """The spectrum for some of its times."""
        names = ("centre", "width", "reach", "atom")
        return self._replace(**{name: getattr(self, name)[index] for name in names})

    def for_derivatives(self) -> "Spectrum":
        """The same, reaching further where decay is slow: each derivative weighs frequency more."""
        slowness = self.reach * self.width / negligible_depth(self.reach.dtype)
        highest = np.exp(_log_frequencies(self.reach.dtype)[-1])
        reach = self.reach * jnp.sqrt(jnp.maximum(slowness, 1))
        return self._replace(reach=jnp.minimum(reach, highest))


def _log_frequencies(dtype: Any) -> np.ndarray:
    """Wide enough for any units, with squares that are finite."""
    span, count = (41, 256) if dtype == np.float32 else (100, 512)
    return np.linspace(-span, span, count, dtype=dtype)


def _recurrence(part: AbstractMeasure, u: Array) -> Array | float:
    """The part of a term's decay that a higher frequency can undo, as on a lattice."""
    if not isinstance(part, Atoms | Merton):
        return 0.0
    lasting = -part.rate * jnp.expm1(-((u * part.std) ** 2) / 2) if isinstance(part, Merton) else 0
    return -part.unchecked_cumulant(1j * u).real - lasting


def _ladder(process: LevyProcess, longest: Array, shortest: Array) -> tuple[Array, Array, Array]:
    """Tilts in geometric steps, away from 0 at first and then towards the end of the strip."""
    assert process.measure is not None
    dtype = longest.dtype
    edge = jnp.abs(jnp.array(process.strip(), dtype))[:, None]
    heavy = edge == 0
    edge = jnp.where(heavy, 1 / shortest, edge)
    low = jnp.log(jnp.minimum(1 / longest, edge)) - 5
    high = jnp.where(jnp.isinf(edge), 10 - jnp.log(shortest), jnp.log(edge) + 10)
    log_step = low + (high - low) * np.linspace(0, 1, RUNGS, dtype=dtype)[None]
    step = jnp.exp(log_step)
    tilts = jnp.where(heavy, 0, np.array([[-1], [1]], dtype) * step / (1 + step / edge))
    cumulants = process.measure.unchecked_cumulant(tilts) + (tilts * process.volatility) ** 2 / 2
    barriers = jnp.where(heavy, 0, 2 * jnp.log1p(step / edge) - log_step)
    return tilts, jnp.where(jnp.isnan(cumulants), jnp.inf, cumulants), barriers


def survey(process: LevyProcess, t: Float[Array, " times"]) -> Spectrum:
    """The spectrum of a process that has a measure, at positive times."""
    process, t = frozen((process, t))
    assert process.measure is not None
    u = jnp.asarray(np.exp(_log_frequencies(t.dtype)))
    exponent = process.measure.unchecked_cumulant(1j * u)
    decay = (u * process.volatility) ** 2 / 2 - exponent.real
    lasting = decay - sum(_recurrence(part, u) for part in terms_of(process.measure))
    decays = jnp.stack([decay, lasting])
    decays = lax.cummax(jnp.where(jnp.isnan(decays), jnp.inf, decays), axis=1)
    levels = np.array([[1], [negligible_depth(t.dtype)]], t.dtype) / t[None]
    method = "compare_all" if len(t) == 1 else "scan"
    frequency = u[
        jax.vmap(functools.partial(jnp.searchsorted, method=method))(decays[:, :-1], levels)
    ]
    width = 1 / frequency[0]

    branches = process.measure.branches()
    empty = branches.weight == 0
    finitely_many = (process.volatility == 0) & jnp.all(empty | (branches.inner_index < 0))
    smoothing_rate = jnp.where(jnp.isfinite(lasting), lasting, 0).max()
    atom = jnp.where(finitely_many, jnp.exp(-t * smoothing_rate), 0)
    # Where a one-sided law ends, its saddles lie as far out as its highest frequencies.
    finest = jnp.minimum(width, 30 / frequency[1]).min()
    ladder = _ladder(process, jnp.maximum(width.max(), branches.scale.max()), finest)
    tail_index = jnp.where(empty, jnp.inf, branches.outer_index).min()
    spectrum = Spectrum(t, width, frequency[1], exponent.imag / u, atom, *ladder, tail_index)
    return spectrum._replace(centre=t * spectrum.speed_at(frequency[0]))
