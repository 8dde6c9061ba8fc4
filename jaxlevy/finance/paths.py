"""Paths of the log of price over forward: an equation and a tracker, for the engine to run."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._core.arrays import cast
from .._core.faults import Fault, Report, report, reporting
from .._core.staging import Staged, stage
from .._core.user import call_user
from ..engine.batch import Batch, Chunk
from ..engine.checks import path_faults
from ..engine.layout import plan_layout
from ..engine.motion import Motion, stage_motion
from ..engine.saving import SavedTimes, saved_on_grid
from ..engine.scan import solve
from ..grid import TimeGrid, equal_spacing, grid_through
from ..process import AbstractDriver, LevyProcess
from ..schemes.base import AbstractScheme, Tile
from ..schemes.noise import AbstractNoise, Increments, Noise, as_scheme, build_noise
from ..solver.coefficients import Constant
from ..solver.equation import AbstractEquation
from ..solver.euler import Euler
from ..solver.state import Coefficient, like_state
from ..solver.tracking import AbstractTracker
from ..sources.threefry import as_key
from .schedule import Schedule


class _State(NamedTuple):
    x: Float[Array, ""]
    # The sigma of the last step, and the driver's cumulant there.
    sigma: Float[Array, ""]
    cumulant: Float[Array, ""]
    # A constant that is added to sigma, so that vega is a derivative in the start.
    shift: Float[Array, ""]


class _LogPrice(AbstractEquation):
    """`dX = sigma dZ - cumulant(sigma) dt`. A step that starts at one of `holds` keeps sigma."""

    sigma: Coefficient
    driver: LevyProcess
    holds: Float[Array, " times"]

    @property
    def drivers(self) -> tuple[AbstractDriver, ...]:
        return (self.driver,)

    def _sigma_at(self, t: Array, x: Array, shift: Array) -> Array:
        sigma = call_user("sigma", self.sigma, t=t, x=x)
        return like_state("sigma(t, x)", sigma, x, lambda shape: [shape]) + shift

    def start(self, shift: Float[Array, ""]) -> _State:
        model, zero = cast(self, shift.dtype), jnp.zeros_like(shift)
        sigma = model._sigma_at(zero, zero, shift)
        return _State(zero, sigma, model.driver.unchecked_cumulant(sigma), shift)

    def read_sigma(self, t: Array, x: _State) -> _State:
        """The state, with the sigma of the step that starts at `t`."""
        if isinstance(self.sigma, Constant):
            return x  # A cumulant can be a quadrature, which is then needed only once.
        if len(self.holds):
            # A held step must not put its own reading in a gradient: it reads where all paths did.
            keep = jnp.any(self.holds == t)
            fresh = self._sigma_at(jnp.where(keep, 0, t), jnp.where(keep, 0, x.x), x.shift)
            sigma = jnp.where(keep, x.sigma, fresh)
        else:
            sigma = self._sigma_at(t, x.x, x.shift)
        return x._replace(sigma=sigma, cumulant=self.driver.unchecked_cumulant(sigma))

    def change(self, t: Array, x: _State, dt: Array, noise: Any) -> _State:
        return _State(x.sigma * noise[0] - x.cumulant * dt, *jnp.zeros(3, dt.dtype))


class _ReadingEuler(Euler):
    """Euler's step, after sigma is read."""

    def step(self, equation: Any, t: Array, x: _State, dt: Array, noise: Any) -> _State:
        return super().step(equation, t, equation.read_sigma(t, x), dt, noise)


class _SigmaRange(AbstractTracker):
    """The least and the greatest sigma, up to where a path stops being finite."""

    def init(self, t: Array, x: _State) -> tuple[Array, Array]:
        return lax.stop_gradient((x.sigma, x.sigma))

    def update(self, state: tuple[Array, Array], t: Array, x: _State) -> tuple[Array, Array]:
        sigma = lax.stop_gradient(x.sigma)
        return jnp.fmin(state[0], sigma), jnp.fmax(state[1], sigma)


class _Runs(AbstractNoise):
    """The noise of a whole schedule in one tile.

    Each run of equal steps has its own law. So a short maturity gets the cutoff that it needs, and
    the long ones do not pay for it.
    """

    # Stacked, with one entry for each run.
    noise: Noise
    slots: Int[Array, " steps"]
    run_steps: int = eqx.field(static=True)

    @property
    def jump_limit(self) -> int | None:
        return self.noise.jump_limit

    def _one_run(self, tile: Tile) -> Tile:
        return Tile(tile.paths, tile.blocks, self.run_steps, self.run_steps, tile.kernel_numbers)

    def draw(self, tile: Tile) -> Increments:
        [runs] = lax.map(lambda noise: noise.draw(self._one_run(tile)), self.noise)
        return (runs.reshape(-1, len(tile.paths))[self.slots],)

    def count_jumps(self, tile: Tile) -> Int[Array, " paths"]:
        counts = lax.map(lambda noise: noise.count_jumps(self._one_run(tile)), self.noise)
        return counts.sum(axis=0, dtype=jnp.int32)


@functools.partial(reporting, brief=True)
def _prepare_runs(
    scheme: AbstractScheme, driver: LevyProcess, horizons: Array, steps: int, key: PRNGKeyArray
) -> tuple[tuple[Noise, Array], list[Fault]]:
    def prepare(horizon: Array, key: PRNGKeyArray) -> tuple[Noise, Report]:
        noise, faults = build_noise(scheme, (driver,), equal_spacing(horizon, steps), key)
        return noise, report(faults)

    noise, reports = jax.vmap(prepare)(horizons, jax.random.split(as_key(key), len(horizons)))
    strip = jnp.array(cast(driver, horizons.dtype).strip(), horizons.dtype)
    return (noise, lax.stop_gradient(strip)), reports.faults()


class Soundness(NamedTuple):
    """What can go wrong on a path, with an entry for each."""

    least_sigma: Float[Array, " paths"]
    greatest_sigma: Float[Array, " paths"]
    not_finite: Bool[Array, " paths"]
    too_many_jumps: Bool[Array, " paths"]


class Walk(eqx.Module):
    """All that a chunk of paths needs. It holds none of the user's functions."""

    start: Staged
    motion: Motion
    noise: _Runs
    grid: TimeGrid
    dates: SavedTimes
    # The least and the greatest sigma at which the price has a mean.
    strip: Float[Array, "2"]

    def run(self, chunk: Chunk, shift: Any = 0.0) -> tuple[Float[Array, "paths dates"], Soundness]:
        """The paths at the dates, under `sigma + shift`."""
        start = self.start(jnp.asarray(shift, self.grid.dtype))
        ends = solve(chunk, self.motion, self.noise, self.grid, start, self.dates)
        least, greatest = ends.tracked["sigma"]
        return ends.xs.x, Soundness(least, greatest, ends.not_finite, ends.too_many_jumps)

    def rest(self, chunk: Chunk) -> tuple[Float[Array, "paths 1"], Soundness]:
        """What `run` would give if no time passed."""
        zero, never = (
            jnp.zeros(chunk.paths.shape, self.grid.dtype),
            jnp.zeros_like(chunk.paths, bool),
        )
        return zero[:, None], Soundness(zero, zero, never, never)

    def faults(self, paths: Soundness) -> list[Fault]:
        """Those of a whole batch."""
        extremes = jnp.stack([paths.least_sigma.min(), paths.greatest_sigma.max()])
        message = "The price stopped being finite. Check sigma for NaN or fast growth."
        too_many, _ = path_faults(paths.not_finite, paths.too_many_jumps, self.noise.jump_limit, "")
        return [strip_fault(self.strip, extremes), Fault(paths.not_finite, message), too_many]


def at_dates(chunk: Chunk, walk: Walk) -> tuple[Float[Array, "paths dates"], Soundness]:
    """`Walk.run`, as a function for `over_paths`."""
    return walk.run(chunk)


def plan_walk(
    sigma: Coefficient,
    driver: LevyProcess,
    schedule: Schedule,
    dtype: np.dtype,
    paths: int,
    key: PRNGKeyArray,
    scheme: AbstractScheme | None = None,
    mesh: Mesh | None = None,
) -> tuple[Walk, Batch, Report]:
    """The walk to a schedule's dates, the batch to run it on, and the faults of the driver."""
    grid, zero = grid_through(schedule.times, dtype), np.zeros((), dtype)
    layout = plan_layout(paths, grid.steps, 1, mesh, block=grid.steps)
    equation = _LogPrice(sigma, driver, schedule.holds.astype(dtype))  # pyright: ignore[reportArgumentType]
    start = stage(_LogPrice.start, equation, zero, mesh=mesh)
    track: Any = {"sigma": _SigmaRange()}
    motion = stage_motion(equation, _ReadingEuler(), track, start.result_types, dtype, mesh)
    horizons, run_steps = schedule.run_horizons.astype(dtype), schedule.run_steps
    (noise, strip), check = _prepare_runs(as_scheme(scheme), driver, horizons, run_steps, key)
    runs = _Runs(noise, schedule.slots, run_steps)  # pyright: ignore[reportArgumentType]
    dates = saved_on_grid(schedule.dates.astype(dtype), schedule.date_steps, layout)
    return Walk(start, motion, runs, grid, dates, strip), Batch(paths, layout, mesh), check


def strip_fault(strip: Any, sigma: Array) -> Fault:
    """`strip` is the driver's."""
    low, high = strip
    message = (
        "sigma reached {:.7g}, where the exponential moment E exp(sigma Z) does not exist, so the "
        "price has no mean. Keep sigma between {:.7g} and {:.7g}, or make the measure's tails "
        "decay faster."
    )
    return Fault((sigma < low) | (sigma > high), message, (sigma, low, high))
