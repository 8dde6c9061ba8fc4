"""Finite differences of a random function of one number, at a step that suits it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

PerKey = Float[np.ndarray, " keys"]

# A relative error that does not count. A ramp or a smoothed step may have such a bias.
NEGLIGIBLE = 0.01
_GROWTH, _MOST_TRIES, _UNSEEN = 4, 16, 3
# Weights of the four chords between five points. The first row gives the derivative. The others
# are third and fourth differences, which together bound its error, also beside a kink.
_CENTRAL = np.array([[-1, 7, 7, -1], [3, -3, -3, 3], [-6, 18, -18, 6]]) / 12
_ONE_SIDED = np.array([[11, -7, 2, 0], [6, -12, 6, 0], [-3, 9, -9, 3]]) / 6
_STENCILS = [
    ((-2, -1, 0, 1, 2), _CENTRAL),
    ((0, 1, 2, 3, 4), _ONE_SIDED),
    ((0, -1, -2, -3, -4), _ONE_SIDED),
]


class Line(NamedTuple):
    """A function near one point, on several keys."""

    # The values after a shift for each key, or `None` where the function is not defined.
    shifted: Callable[[PerKey], PerKey | None]
    values: PerKey
    # The rounding error of a value.
    rounding: float


class Differences(NamedTuple):
    step: float
    slopes: PerKey
    # A bound on the error of their mean that their spread does not show.
    bias: float
    # How far a step typically moves the value.
    change: float
    too_long: bool


def standard_error(samples: Float[np.ndarray, "*shape keys"]) -> Float[np.ndarray, "*shape"]:
    return samples.std(axis=-1, ddof=1) / np.sqrt(samples.shape[-1])


def differences(line: Line, step: float) -> Differences | None:
    """Central ones, or one-sided ones near an end of the domain; `None` if neither fit in it."""
    # With a step for each key, rounding inside the function shows as noise and not as bias.
    steps = step * np.geomspace(1, 0.6, len(line.values))
    for offsets, weights in _STENCILS:
        values = []
        for offset in offsets:
            value = line.shifted(offset * steps) if offset else line.values
            if value is None:
                break
            values.append(value)
        else:
            return _from_values(line, steps, offsets, weights, np.array(values))
    return None


def _from_values(
    line: Line,
    steps: PerKey,
    offsets: tuple[int, ...],
    weights: Float[np.ndarray, "3 4"],
    values: Float[np.ndarray, "5 keys"],
) -> Differences:
    changes = np.diff(values, axis=0)
    chords = changes / np.outer(np.diff(offsets), steps)
    slopes, bends = weights[0] @ chords, weights[1:] @ chords
    truncation = np.maximum(abs(bends.mean(axis=1)) - 3 * standard_error(bends), 0).sum()
    rounding = abs(weights[0]).sum() * line.rounding / steps.min()
    # At a minimum, no step is short enough beside the derivative itself.
    steepness = abs(chords.mean(axis=1)).mean()
    too_long = truncation > NEGLIGIBLE * steepness + rounding
    if np.ptp(line.values) == 0:
        # With no noise, bends that differ wildly between steps are waves shorter than a step.
        too_long |= abs(bends).mean() > steepness + rounding
    beside = changes[1:3] if weights is _CENTRAL else changes[:1]
    change = float(np.median(abs(beside).min(axis=0)))
    # Where most keys show no change, a few rare ones may have been missed.
    unseen = _UNSEEN * line.values.std() / steps.sum() if change == 0 else 0
    return Differences(steps[0], slopes, truncation + rounding + unseen, change, too_long)


def at_a_good_step(line: Line, step: float, longest: float) -> Differences | None:
    """Shorten a step over which the mean bends, or lengthen one that changes too little.

    Too short a step is lost in rounding, or takes no path across a discontinuity.
    """

    def is_lost(found: Differences) -> bool:
        return found.change <= 4 * line.rounding

    def is_faint(found: Differences) -> bool:
        return found.change <= line.rounding / NEGLIGIBLE + line.values.std() / 4

    found = differences(line, step)
    for _ in range(_MOST_TRIES):
        if found is not None and not found.too_long:
            break
        step /= _GROWTH
        shorter = differences(line, step)
        if found is not None and (shorter is None or is_lost(shorter)):
            break
        found, longest = shorter, step
    while found is not None and is_faint(found) and found.step < longest:
        longer = differences(line, min(_GROWTH * found.step, longest))
        if longer is None or (longer.too_long and not is_lost(found)):
            break
        found = longer
    return found
