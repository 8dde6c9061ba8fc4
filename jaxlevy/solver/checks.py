"""What is checked before and after a simulation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._core.arrays import cast
from .._core.faults import Fault
from .._core.parameters import parameter_faults
from .saving import TimeGrid
from .scan import Paths, start_trackers, step_path
from .sde import SDE
from .tracking import AbstractTracker


def one_step(sde: SDE, x0: Array, track: dict[str, AbstractTracker], grid: TimeGrid) -> Any:
    """Everything of the user's that the compiled code calls."""
    sde, x0, track = cast((sde, x0, track), grid.t0.dtype)
    state, dz = (x0, start_trackers(track, grid.t0, x0)), jnp.zeros(sde.driver.shape, x0.dtype)
    x, tracked = step_path(sde, track, grid, jnp.int32(0), state, dz)
    return x, tracked


def path_checks(
    paths: Paths, padding: int | None, states: Any
) -> tuple[Bool[Array, " paths"], list[Fault]]:
    """Which paths are sound, and the faults of the others."""
    overflowed = paths.overflowed if padding is None else paths.overflowed | (paths.jumps > padding)
    infinite = jnp.zeros_like(overflowed)
    for values in jax.tree.leaves(states):
        infinite |= ~jnp.isfinite(values).reshape(len(values), -1).all(axis=1)
    too_many = (
        f"The padding overflowed on {{:.0f}} of {len(infinite)} paths, which have more large jumps "
        f"than max_jumps={padding}. Raise max_jumps, or pass throw=False to simulate and read "
        "Solution.ok."
    )
    not_finite = (
        f"The state stopped being finite on {{:.0f}} of {len(infinite)} paths. Check sigma and the "
        "drift for NaN or fast growth, take more steps, or pass throw=False to simulate and read "
        "Solution.ok."
    )
    counts = jnp.stack([overflowed, infinite]).astype(np.float32) @ jnp.ones(
        len(infinite), np.float32
    )
    faults = zip(counts, (too_many, not_finite), strict=True)
    return ~(overflowed | infinite), [Fault(count > 0, text, (count,)) for count, text in faults]


def start_faults(sde: SDE, x0: Array, track: Any = None) -> list[Fault]:
    faults = parameter_faults((sde.sigma, sde.drift, track))
    return [*faults, Fault(~jnp.isfinite(x0), "x0 must be finite, got {:.7g}.", (x0,))]
