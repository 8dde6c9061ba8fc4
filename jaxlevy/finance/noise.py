"""The noise of a price on the uneven steps to its dates."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._core.arrays import cast
from .._core.faults import Fault, Report, report, reporting
from ..grid import Spacing, TimeGrid, equal_spacing
from ..process import LevyProcess
from ..schemes.base import AbstractScheme, Tile
from ..schemes.noise import AbstractNoise, Increments, Noise, build_noise
from ..schemes.ordered import OrderedNoise, build_ordered_noise
from ..schemes.small_jumps import AbstractCutoffScheme
from ..sources.sobol import Points, share_of
from ..sources.threefry import as_key
from .schedule import Schedule

# The most steps whose jumps are drawn as one pool.
_LONGEST_BLOCK = 1024

# The least and the greatest sigma at which the price has a mean.
Strip = Float[Array, "2"]


class _Runs(AbstractNoise):
    """The noise of a whole schedule in one tile.

    Each run of equal steps has its own law. So a short maturity gets the cutoff that it needs, and
    the long ones do not pay for it.
    """

    # Stacked, with one entry for each run.
    noise: Noise
    slots: Int[Array, " steps"]
    run_steps: int = eqx.field(static=True)
    points: Points | None = None

    @property
    def jump_limit(self) -> int | None:
        return self.noise.jump_limit

    def with_points(self, points: Points | None) -> Self:
        return dataclasses.replace(self, points=points)

    def _each_run(self, function: Callable[[Noise], Any]) -> PyTree:
        count = len(jax.tree.leaves(self.noise)[0])

        def one(run: tuple[Noise, Array]) -> PyTree:
            return function(run[0].with_points(share_of(self.points, run[1], count)))

        return lax.map(one, (self.noise, jnp.arange(count, dtype=jnp.int32)))

    def _one_run(self, tile: Tile) -> Tile:
        return Tile(tile.paths, tile.blocks, self.run_steps, self.run_steps, tile.kernel_numbers)

    def draw(self, tile: Tile) -> Increments:
        [runs] = self._each_run(lambda noise: noise.draw(self._one_run(tile)))
        return (runs.reshape(-1, len(tile.paths))[self.slots],)

    def count_jumps(self, tile: Tile) -> Int[Array, " paths"]:
        counts = self._each_run(lambda noise: noise.count_jumps(self._one_run(tile)))
        return counts.sum(axis=0, dtype=jnp.int32)


@functools.partial(reporting, brief=True)
def _prepare_runs(
    scheme: AbstractScheme, driver: LevyProcess, horizons: Array, steps: int, key: PRNGKeyArray
) -> tuple[tuple[Noise, Strip], list[Fault]]:
    def prepare(horizon: Array, key: PRNGKeyArray) -> tuple[Noise, Report]:
        noise, faults = build_noise(scheme, (driver,), equal_spacing(horizon, steps), key)
        return noise, report(faults)

    noise, reports = jax.vmap(prepare)(horizons, jax.random.split(as_key(key), len(horizons)))
    return (noise, _strip(driver, horizons.dtype)), reports.faults()


@functools.partial(reporting, brief=True)
def noise_in_time_order(
    scheme: AbstractScheme, driver: LevyProcess, spacing: Spacing, key: PRNGKeyArray
) -> tuple[tuple[OrderedNoise, Strip], list[Fault]]:
    """For an extreme in continuous time."""
    noise, faults = build_ordered_noise(scheme, (driver,), (), 1, spacing, key)
    return (noise, _strip(driver, spacing.horizon.dtype)), faults


@functools.partial(reporting, brief=True)
def _prepare_one_law(
    scheme: AbstractScheme, driver: LevyProcess, spacing: Spacing, key: PRNGKeyArray
) -> tuple[tuple[Noise, Strip], list[Fault]]:
    noise, faults = build_noise(scheme, (driver,), spacing, key)
    return (noise, _strip(driver, spacing.horizon.dtype)), faults


def _strip(driver: LevyProcess, dtype: np.dtype) -> Strip:
    return lax.stop_gradient(jnp.array(cast(driver, dtype).strip(), dtype))


def noise_of_steps(
    scheme: AbstractScheme,
    driver: LevyProcess,
    schedule: Schedule,
    grid: TimeGrid,
    key: PRNGKeyArray,
    one_pool: bool,
) -> tuple[tuple[AbstractNoise, Strip], Report]:
    """The total of each step.

    `one_pool` asks for one pool of jumps for the whole path, in which the early dates get no finer
    cutoff than the others. Sobol points do most for its largest jumps, which runs would split up.
    """
    can_pool = isinstance(scheme, AbstractCutoffScheme) and grid.steps <= _LONGEST_BLOCK
    if one_pool and can_pool and len(schedule.run_horizons) > 1:
        return _prepare_one_law(scheme, driver, dataclasses.replace(grid.spacing, finest=1.0), key)
    horizons, slots = schedule.run_horizons.astype(grid.dtype), schedule.slots
    (runs, strip), check = _prepare_runs(scheme, driver, horizons, schedule.run_steps, key)
    return (_Runs(runs, slots, schedule.run_steps), strip), check  # pyright: ignore[reportArgumentType]
