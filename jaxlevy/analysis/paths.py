"""Euler paths on coupled increments, and the mean of their largest squared gap."""

import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import PyTree

from .._core.arrays import as_float, cast, common_dtype
from ..estimation.estimate import Estimate, from_samples
from ..integrate.replay import replay
from ..terms.sde import SDE, as_sde
from .coupling import Coupling
from .inputs import require_concrete

# With fewer small jumps than this in all paths together, their spread is no guide to the error.
_FEWEST_JUMPS = 30


class Equation:
    """An SDE with its start. Build it in the caller's precision, and solve with float64 enabled.

    A gap between two paths can be far below the rounding error of float32.
    """

    def __init__(self, sde: SDE, x0: PyTree):
        self.sde, self.x0 = as_sde(sde), as_float(x0, "x0")
        require_concrete(self.sde, self.x0)
        self.dtype = common_dtype(self.sde, self.x0)

    def solve(self, t1: float, increments: np.ndarray) -> np.ndarray:
        """The states of each path, the start included."""
        paths, steps = increments.shape[:2]
        ts = np.linspace(0, t1, steps + 1)
        return np.asarray(replay(self.sde, self.x0, ts, (increments,), paths, []))


def largest_gap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The largest squared Euclidean distance over time, for each path."""
    return ((first - second) ** 2).reshape(*first.shape[:2], -1).sum(axis=-1).max(axis=1)


def mean_gap(gaps: Sequence[np.ndarray], coupling: Coupling, dtype: np.dtype) -> Estimate:
    """The mean of each path's gap, from the chunks of `coupling`."""
    for part in coupling.components:
        pieces = part.coarse.pieces
        # The variance squared over the fourth cumulant counts the jumps that matter.
        seen = np.inf if pieces.reach == 0 else 1 / pieces.standard_cumulant(4)
        seen *= coupling.paths * coupling.steps
        if seen < _FEWEST_JUMPS:
            warnings.warn(
                f"All {coupling.paths} paths together have only about {seen:.2g} of the small "
                "jumps that cause this error, so it may be far above the estimate and its standard "
                f"error. Use at least {np.ceil(coupling.paths * _FEWEST_JUMPS / seen):.3g} paths.",
                RuntimeWarning,
                stacklevel=3,
            )
    return cast(from_samples(np.concatenate(gaps)[: coupling.paths]), dtype)
