"""The part of a cutoff's bias that the differences between levels do not show.

A branch with very many jumps of one size gives only a few of them to each new level. The levels
then agree with each other long before they agree with the truth.
"""

import math
from typing import Any

import jax
import numpy as np

from ..schemes.noise import AbstractNoise
from .coupling import REFINEMENT, SEGMENT_STEPS, cut_laws, is_lowered

# A new level cuts the third moment that a power law hides by half or more. Above this, it stalls.
_STALLED = 0.55


def hidden_bias(fine: AbstractNoise, coarse: AbstractNoise, segments: int) -> float:
    """Edgeworth's bound on that bias, over the standard deviation of the quantity estimated."""
    laws: Any = jax.tree.map(
        lambda leaf: np.asarray(leaf, float), (cut_laws(fine), cut_laws(coarse))
    )
    squares = 0.0
    for law, below in zip(*laws, strict=True):
        third, fourth = np.moveaxis(law.log_hidden, -2, 0) + math.log(segments)
        coarse_third = below.log_hidden[..., 0, :] + math.log(segments / REFINEMENT)
        deviation = law.deviation[..., None] * math.sqrt(segments * SEGMENT_STEPS)
        stalled = is_lowered(law.jumps.count, below.jumps.count) & (deviation > 0)
        stalled &= third - coarse_third > math.log(_STALLED)
        log_unit = np.log(np.where(stalled, deviation, 1))
        skewness, kurtosis = (
            np.exp(np.where(stalled, log - power * log_unit, -np.inf))
            for power, log in [(3, third), (4, fourth)]
        )
        skewness *= np.sign(law.jumps.signed_scale)
        squares += np.sum(skewness.sum(axis=-1) ** 2 / 6 + kurtosis.sum(axis=-1) ** 2 / 24)
    return math.sqrt(squares)
