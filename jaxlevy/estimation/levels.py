"""The plan of a multilevel estimate, and its table of results."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import is_traced, numpy_for

# With this many rows, the first level takes Sobol points, and its error comes from their means.
FEWEST_SETS = 32


def variance_of_sets(of_means: Any, of_paths: Any, lanes: int) -> Any:
    """The variance that independent paths would need, to have the error of sets of `lanes`.

    A few sets can agree by chance, as counts do, so no gain of more than `lanes` is believed.
    """
    xp = numpy_for((of_means, of_paths))
    return xp.maximum(lanes * of_means, of_paths / lanes)


class Plan(eqx.Module):
    """What `expectation` chose, to pass back as `plan`. It holds no arrays, so it can be static.

    Attributes:
        steps: The fine steps of each level.
        paths: The paths of each level.
    """

    steps: tuple[int, ...] = eqx.field(static=True)
    paths: tuple[int, ...] = eqx.field(static=True)
    _lanes: int = eqx.field(static=True, repr=False)
    _one_cutoff: bool = eqx.field(static=True, repr=False)


class Levels(eqx.Module):
    """One entry a level. The first has no coarse path, and counts its value there as 0.

    Attributes:
        steps: The fine steps. The coarse path has those of the level before.
        paths: The number of coupled pairs of paths.
        mean: The mean of `fn` on the fine path less `fn` on the coarse one. These add up to the
            estimate.
        variance: The variance of that difference. The first level has Sobol points, and gives the
            variance that independent paths would need to be as accurate.
        fine_mean: The mean of `fn` on the fine path alone.
        fine_variance: Its variance.
    """

    steps: tuple[int, ...] = eqx.field(static=True)
    paths: tuple[int, ...] = eqx.field(static=True)
    mean: Float[Array | np.ndarray, " levels"]
    variance: Float[Array | np.ndarray, " levels"]
    fine_mean: Float[Array | np.ndarray, " levels"]
    fine_variance: Float[Array | np.ndarray, " levels"]

    def __repr__(self) -> str:
        if is_traced(self) or np.shape(self.mean) != (len(self.steps),):
            return eqx.tree_pformat(self)
        lines = [f"{'steps':>9} {'paths':>14} {'mean':>11} {'variance':>10}"]
        for steps, paths, mean, variance in zip(
            self.steps, self.paths, self.mean.tolist(), self.variance.tolist(), strict=True
        ):
            lines.append(f"{steps:>9,} {paths:>14,} {mean:>11.3e} {variance:>10.2e}")
        return "\n".join(lines)
