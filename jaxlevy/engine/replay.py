"""The entry point `euler`: the recursion on noise that is already drawn."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import Real, as_float, cast, common_dtype
from .._core.faults import Fault, enforce, raise_known
from .._core.sharding import noting_mesh
from ..solver.equation import AbstractEquation, as_equation
from ..solver.euler import as_solver
from ..solver.state import State, as_state, state_size
from .batch import Batch, over_paths
from .checks import (
    check_start,
)
from .layout import plan_layout
from .motion import stage_motion
from .scan import replay


def euler(sde: AbstractEquation, x0: State, ts: Real, increments: Any) -> State:
    """Euler's steps on one path of given noise. Use `jax.vmap` for several paths.

    Args:
        sde: The equation.
        x0: The state at `ts[0]`.
        ts: Sorted times, which may be uneven.
        increments: Its entry `i` is the driver's change from `ts[i]` to `ts[i + 1]`. For an
            equation that has not exactly one driver, a tuple with such an array for each.

    Returns:
        The states at `ts`, on a leading axis.

    Example:
        ```python
        import jaxlevy as jl

        sde = jl.SDE(lambda t, x: x, jl.LevyProcess(volatility=1.0))
        print(jl.euler(sde, 1.0, ts=[0.0, 0.5, 1.0], increments=[0.1, -0.5]))  # 1, 1.1 and 0.55
        ```
    """
    sde, x0, ts = as_equation(sde), as_state(x0, "x0"), as_float(ts, "ts")
    several = len(sde.drivers) != 1 and isinstance(increments, tuple | list)
    noise = tuple(
        as_float(part, "increments") for part in (increments if several else [increments])
    )
    expected = [(ts.size - 1, *driver.shape) for driver in sde.drivers]
    if ts.ndim != 1 or [part.shape for part in noise] != expected:
        raise ValueError(
            "euler takes one path: times ts of shape (n + 1,), and for each driver, increments of "
            f"shape (n, *driver.shape). Got {ts.shape} and {[part.shape for part in noise]}, for "
            f"drivers of shapes {[driver.shape for driver in sde.drivers]}. Use jax.vmap for a "
            "batch."
        )
    unsorted = "ts must be finite and sorted, got {:.7g} before {:.7g}."
    faults = [Fault(~(ts[1:] >= ts[:-1]) | jnp.isinf(jnp.diff(ts)), unsorted, (ts[:-1], ts[1:]))]
    faults += [
        Fault(~jnp.isfinite(dz), "increments must be finite, got {:.7g}.", (dz,)) for dz in noise
    ]
    return follow(sde, x0, ts, tuple(dz[None] for dz in noise), None, faults)


@noting_mesh
def follow(
    sde: AbstractEquation,
    x0: State,
    ts: Float[Array | np.ndarray, " times"],
    noise: tuple[Float[Array | np.ndarray, "paths steps ..."], ...],
    paths: int | None,
    faults: list[Fault],
) -> State:
    """Euler's states at `ts` on given noise, for `euler` and the analysis. It raises `faults`."""
    dtype, steps = common_dtype(sde, x0, noise), max(len(ts) - 1, 1)
    x0, ts, noise = cast((x0, ts, noise), dtype)
    checks = raise_known(check_start(sde, x0), faults)
    motion = stage_motion(sde, as_solver(None), {}, x0, dtype)
    batch = Batch(paths, plan_layout(paths or 1, steps, state_size(x0), None, block=steps))
    ends = over_paths(replay, batch, noise, motion, ts, x0)
    message = "The state stopped being finite. Check sigma and the drift for NaN or fast growth."
    return enforce(ends.xs, *checks, [Fault(ends.not_finite, message)])
