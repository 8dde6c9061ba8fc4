"""The plan of a multilevel estimate, and its table of results."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import is_traced, numpy_for

# With this many sets, the first level takes Sobol points, and its error comes from their means.
FEWEST_SETS = 32
# Every later level starts with this many paths.
PILOT_PATHS = 2**11


def variance_of_sets(of_means: Any, of_paths: Any, size: int) -> Any:
    """The variance that independent paths would need, to have the error of sets of `size`.

    A few sets can agree by chance, as counts do, so no gain of more than `size` is believed.
    """
    xp = numpy_for((of_means, of_paths))
    return xp.maximum(size * of_means, of_paths / size)


class Plan(eqx.Module):
    """What `expectation` chose, to pass back as `plan`. It holds no arrays, so it can be static.

    Attributes:
        steps: The fine steps of each level.
        paths: The paths of each level.
    """

    steps: tuple[int, ...] = eqx.field(static=True)
    paths: tuple[int, ...] = eqx.field(static=True)
    _set_size: int = eqx.field(static=True, repr=False)
    _one_cutoff: bool = eqx.field(static=True, repr=False)
    _splits: tuple[int, ...] = eqx.field(static=True, repr=False)
    _found_times: tuple[float, ...] = eqx.field(static=True, repr=False)
    _held: tuple[int, ...] = eqx.field(static=True, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The pickles of releases 0.1.0 and 0.2.0 lack some fields, and name the size otherwise.
        renamed = {"_set_size" if name == "_lanes" else name: v for name, v in state.items()}
        vars(self).update({"_splits": (), "_found_times": (), "_held": ()} | renamed)


class Levels(eqx.Module):
    """One entry a level. The first has no coarse path, and counts its value there as 0.

    If `fn` returns an array, its axes follow that of the levels.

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
    mean: Float[Array | np.ndarray, "levels *shape"]
    variance: Float[Array | np.ndarray, "levels *shape"]
    fine_mean: Float[Array | np.ndarray, "levels *shape"]
    fine_variance: Float[Array | np.ndarray, "levels *shape"]
    _shape: tuple[int, ...] = eqx.field(static=True, repr=False, default=())

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The pickles of releases 0.1.0 and 0.2.0 have no `_shape`.
        vars(self).update({"_shape": ()} | state)

    def __repr__(self) -> str:
        if is_traced(self) or np.shape(self.mean) != (len(self.steps), *self._shape):
            return eqx.tree_pformat(self)
        lines = [f"{'steps':>9} {'paths':>14} {'mean':>11} {'variance':>10}"]
        lines[0] += "  (the largest entries)" if self._shape else ""
        rows = (np.asarray(v).reshape(len(self.steps), -1) for v in (self.mean, self.variance))
        largest = ([max(row.tolist(), key=abs) for row in table] for table in rows)
        for steps, paths, mean, variance in zip(self.steps, self.paths, *largest, strict=True):
            lines.append(f"{steps:>9,} {paths:>14,} {mean:>11.3e} {variance:>10.2e}")
        return "\n".join(lines)
