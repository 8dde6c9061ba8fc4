"""The entry point `euler`: the recursion on noise that is already drawn."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._backend import over_paths
from .._core.arrays import Real, as_float, cast, common_dtype, numpy_for
from .._core.faults import Fault, enforce, raise_known
from .._core.sharding import noting_mesh
from ..grid import grid_through, lost_digits, precise_times
from ..noise.blocks import Block, Blocks
from ..noise.drivers import AbstractNoise
from ..solvers.euler import as_solver
from ..terms.equation import AbstractEquation, as_equation
from ..terms.state import State, as_state
from .checks import check_start
from .model import stage_model
from .simulation import Simulation
from .times import coarse_times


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
    sde, x0, (ts, unit) = as_equation(sde), as_state(x0, "x0"), precise_times(ts, "ts", as_float)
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
    infinite = (abs(ts[1:]) == np.inf) | (abs(ts[:-1]) == np.inf)
    faults = [Fault(~(ts[1:] >= ts[:-1]) | infinite, unsorted, (ts[:-1], ts[1:]))]
    faults += lost_digits("ts", ts, unit, (ts[-1] - ts[0]) / max(100, 4 * len(ts)))
    faults += [
        Fault(~jnp.isfinite(dz), "increments must be finite, got {:.7g}.", (dz,)) for dz in noise
    ]
    xs = replay(sde, x0, ts, tuple(dz[None] for dz in noise), 1, faults)
    return jax.tree.map(lambda leaf: leaf[0], xs)


class _Given(AbstractNoise):
    """Each driver's increments over all the steps, as one block."""

    increments: tuple[Array, ...]

    def draw(self, block: Block) -> tuple[Any, Int[Array, ""]]:
        return self.increments, jnp.zeros((), jnp.int32)


def _one_path(number: Array, increments: tuple[Array, ...], simulation: Simulation) -> Any:
    ends = dataclasses.replace(simulation, noise=_Given(None, None, increments)).path(number)
    return ends.xs, ~ends.ok


@noting_mesh
def replay(
    sde: AbstractEquation,
    x0: State,
    ts: Float[Array | np.ndarray, " times"],
    noise: tuple[Float[Array | np.ndarray, "paths steps ..."], ...],
    paths: int,
    faults: list[Fault],
) -> State:
    """Euler's states at `ts` on given noise, for `euler` and the analysis. It raises `faults`."""
    dtype, steps = common_dtype(sde, x0, noise), len(ts) - 1
    x0, noise, xp = *cast((x0, noise), dtype), numpy_for(ts)
    checks = raise_known(check_start(sde, x0), faults)
    model = stage_model(sde, as_solver(None), {}, x0, dtype, by_driver=True).hoisted()
    if not steps:
        return enforce(
            jax.tree.map(lambda x: jnp.broadcast_to(x, (paths, 1, *x.shape)), x0), *checks
        )
    grid = grid_through(xp.asarray(ts), dtype)
    if model.reads_time:
        checks += raise_known([coarse_times(grid, "The equation reads t")])
    simulation = Simulation(
        model, _Given(None, None, ()), grid, Blocks(steps, most=steps), x0, "steps"
    )
    xs, failed = over_paths(_one_path, paths, noise, simulation)
    message = "The state stopped being finite. Check sigma and the drift for NaN or fast growth."
    return enforce(xs, *checks, [Fault(failed, message)])
