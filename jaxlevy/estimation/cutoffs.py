"""Fournier's scheme with a cutoff that falls from level to level.

A path is drawn in segments of `SEGMENT_STEPS` fine steps, with a fixed mean number of exact jumps.
A level with more segments therefore has a smaller step and a smaller cutoff, and differs from the
others in the values of its arrays alone.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.derivatives import frozen
from .._core.faults import Fault
from .._core.special import safe_log, safe_sqrt
from ..grid import Spacing
from ..measures.base import AbstractMeasure
from ..measures.branches import PerBranch
from ..measures.quadrature import log_moments
from ..noise.base import AbstractLaw, AbstractScheme
from ..noise.drivers import Noise
from ..noise.jump_diffusion import JumpDiffusion
from ..noise.small_jumps import GaussianSmallJumps
from ..noise.splitting import split
from ..process import LevyProcess

REFINEMENT = 4
SEGMENT_STEPS = 16
# The exact jumps that each branch of the measure has in a segment, on average.
SEGMENT_JUMPS = 8
# A new level cuts the third moment that a power law hides by half or more. Above this, it stalls.
_STALLED = 0.55


class LevelLaw(JumpDiffusion):
    """The scheme's law on a level, with what its cutoff hides."""

    # The exact jumps of each branch in a segment.
    segment_jumps: PerBranch
    # The logs of the third and fourth absolute cumulants of the jumps that the Gaussian replaces.
    log_hidden: Float[Array, "2 branches"]


def cut_laws(noise: Noise) -> list[Any]:
    """Those laws whose cutoff falls from level to level."""
    return [law for law in noise.laws if isinstance(law, LevelLaw)]


def _log_hidden(measure: AbstractMeasure, horizon: Array, cutoff: PerBranch) -> Array:
    branches = measure.branches()
    logs = log_moments(branches, (3, -jnp.inf, cutoff), (4, -jnp.inf, cutoff))
    return jnp.stack(logs) + (safe_log(branches.weight) + safe_log(horizon))[None]


class FallingCutoff(AbstractScheme):
    """Fournier's scheme, with exact jumps in proportion to the steps."""

    max_jumps: int | None = eqx.field(static=True)
    ramp: bool = eqx.field(static=True)
    with_score: bool = eqx.field(static=True)

    @property
    def is_scored(self) -> bool:
        return self.with_score

    @property
    def jump_limit(self) -> int | None:
        return self.max_jumps

    def prepare(self, process: LevyProcess, spacing: Spacing) -> tuple[AbstractLaw, list[Fault]]:
        if process.measure is None:
            return GaussianSmallJumps().prepare(process, spacing)
        horizon, segments = spacing.horizon, spacing.steps / SEGMENT_STEPS

        # A branch is drawn whole or at most by half, which keeps a ramp off the shared jumps.
        def budget(total: PerBranch) -> PerBranch:
            usual = SEGMENT_JUMPS * segments
            return jnp.where(total > 2 * usual, usual, 2 * usual)

        parts = split(process, spacing, None, budget, self.ramp, self.with_score)
        mean = (process.drift * horizon - parts.compensator) / spacing.steps
        variance = (process.volatility**2 * horizon + parts.small_variance) / spacing.steps
        hidden = _log_hidden(*frozen((process.measure, horizon, parts.cutoff)))
        in_segment = lax.stop_gradient(parts.jumps.count) / segments
        return LevelLaw(mean, safe_sqrt(variance), parts.jumps, in_segment, hidden), []


def for_levels(scheme: AbstractScheme) -> AbstractScheme:
    """The default scheme lowers its cutoff level by level. Any other is the same on all."""
    if isinstance(scheme, GaussianSmallJumps) and scheme.cutoff is None:
        return FallingCutoff(scheme.jump_limit, scheme.ramp, scheme.is_scored)
    return scheme


def is_cut(law: LevelLaw) -> Bool[Array, " branches"]:
    """Which branches may have jumps below the cutoff. It allows for rounding."""
    return law.segment_jumps > 0.999 * SEGMENT_JUMPS


def is_lowered(fine: LevelLaw, coarse: LevelLaw) -> Bool[Array, " branches"]:
    """Which branches have more exact jumps on the fine grid."""
    return (fine.segment_jumps * REFINEMENT > 1.5 * coarse.segment_jumps) & is_cut(coarse)


def hidden_bias(steps: int, fine: Noise, coarse: Noise) -> float:
    """Edgeworth's bound on the bias that levels do not show, over the deviation of the quantity.

    A branch with very many jumps of one size gives only a few of them to each new level. The levels
    then agree with each other long before they agree with the truth.
    """
    laws: Any = jax.tree.map(lambda v: np.asarray(v, float), (cut_laws(fine), cut_laws(coarse)))
    squares = 0.0
    for law, below in zip(*laws, strict=True):
        third, fourth = np.moveaxis(law.log_hidden, -2, 0)
        deviation = law.deviation[..., None] * math.sqrt(steps)
        stalled = is_lowered(law, below) & (deviation > 0)
        stalled &= third - below.log_hidden[..., 0, :] > math.log(_STALLED)
        log_unit = np.log(np.where(stalled, deviation, 1))
        logs = third - 3 * log_unit, fourth - 4 * log_unit
        skewness, kurtosis = np.exp(np.where(stalled, logs, -np.inf))
        skewness *= np.sign(law.jumps.signed_scale)
        squares += np.sum(skewness.sum(axis=-1) ** 2 / 6 + kurtosis.sum(axis=-1) ** 2 / 24)
    return math.sqrt(squares)


def drift_growth(dt: float, fine: Noise, coarse: Noise) -> float:
    """With jumps in time order, the most that a lower cutoff multiplies a squared drift by.

    The drift holds the compensator of the large jumps. `dt` is the step that the laws are for.
    """

    def squared_drifts(noise: Any) -> np.ndarray:
        parts = [(law.mean, law.deviation**2) for law in jax.device_get(noise.laws)]
        parts += [np.multiply(small, dt) for small in jax.device_get(noise.interior.small_jumps)]
        mean, variance = np.hstack([np.zeros((2, 0)), *(np.reshape(v, (2, -1)) for v in parts)])
        # Beside a step's variance, a smaller square is of no account.
        return mean**2 + 1e-3 * variance + 1e-300

    return float(np.max(squared_drifts(fine) / squared_drifts(coarse), initial=1))
