"""Euler paths on coupled increments, and the mean of their largest squared gap."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.arrays import as_float, cast, common_dtype
from .._core.faults import Fault, compiled
from .._core.parameters import parameter_faults
from .._core.staging import traced_identity
from ..estimation.estimate import Estimate, from_samples
from ..process import Independent, LevyProcess
from ..solver.sde import SDE, as_sde
from .coupling import Coupling
from .inputs import require_concrete

# With fewer small jumps than this in all paths together, their spread is no guide to the error.
_FEWEST_JUMPS = 30


@compiled
def _solve(sde: SDE, x0: Array, t1: Array, dz: Array, _identity: Hashable) -> tuple[Array, Any]:
    paths, steps = dz.shape[:2]

    def step(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        x = jax.vmap(sde._step, (None, 0, None, 0))(inputs[0], x, t1 / steps, inputs[1])
        return x, x

    start, ts = jax.lax.broadcast(x0, (paths,)), jnp.arange(steps, dtype=t1.dtype) * (t1 / steps)
    final, xs = jax.lax.scan(step, start, (ts, dz.swapaxes(0, 1)))
    not_finite = "The state stopped being finite. Check sigma and the drift for NaN or fast growth."
    return jnp.concatenate([start[None], xs]).swapaxes(0, 1), [
        *parameter_faults((sde.sigma, sde.drift)),
        Fault(~jnp.isfinite(x0), "x0 must be finite, got {:.7g}.", (x0,)),
        Fault(~jnp.isfinite(final), not_finite),
    ]


class Equation:
    """An SDE with its start. Build it in the caller's precision, and solve with float64 enabled.

    A gap between two paths can be far below the rounding error of float32.
    """

    def __init__(self, sde: Any, x0: Any):
        self.sde, self.x0 = as_sde(sde), as_float(x0, "x0")
        require_concrete(self.sde, self.x0)
        self.dtype = common_dtype(self.sde, self.x0)

    def solve(self, t1: float, increments: np.ndarray) -> np.ndarray:
        """The states of each path, the start included."""
        # A step reads only the driver's shape, so one compilation serves every measure.
        shape = self.sde.driver.shape
        driver = Independent(*[LevyProcess()] * shape[0]) if shape else LevyProcess()
        sde = SDE(self.sde.sigma, driver, self.sde.drift)
        sde, x0, end, dz = cast((sde, self.x0, np.asarray(t1), increments), np.float64)
        identity = traced_identity(SDE._step, sde, end, x0, end, np.zeros(shape))
        return np.asarray(_solve(sde, x0, end, dz, identity))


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
