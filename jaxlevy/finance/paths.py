"""Paths of the log of price over forward, for the engine to run."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._core.arrays import Real, numpy_for
from .._core.faults import Fault, Report
from .._core.staging import Staged, stage
from ..engine.batch import Batch, Chunk
from ..engine.checks import path_faults
from ..engine.clocks import Cause
from ..engine.event_motion import EventMotion, stage_event_motion
from ..engine.layout import plan_layout
from ..engine.motion import Motion, stage_motion
from ..engine.saving import SavedTimes, saved_on_grid
from ..engine.scan import solve
from ..grid import TimeGrid, grid_through
from ..process import LevyProcess
from ..schemes.base import AbstractScheme
from ..schemes.noise import AbstractNoise, as_scheme
from ..solver.state import Coefficient
from ..solver.tracking import AbstractTracker
from ..sources.sobol import Points, copies_of
from .log_price import LogPrice, ReadingEuler, SigmaRange
from .noise import Strip, noise_in_time_order, noise_of_steps
from .schedule import Schedule


class Soundness(NamedTuple):
    """What can go wrong on a path, with an entry for each."""

    least_sigma: Float[Array, " paths"]
    greatest_sigma: Float[Array, " paths"]
    not_finite: Bool[Array, " paths"]
    too_many_jumps: Bool[Array, " paths"]


class Walk(eqx.Module):
    """All that a chunk of paths needs. It holds none of the user's functions."""

    start: Staged
    motion: Motion | EventMotion
    noise: AbstractNoise
    grid: TimeGrid
    dates: SavedTimes
    strip: Strip
    max_jumps: int | None = eqx.field(static=True)
    # The independent sets of Sobol paths.
    copies: int | None = eqx.field(static=True)

    def following(self, equation: LogPrice) -> "Walk":
        """The same noise and steps, under an equation with another sigma. It watches no extreme."""
        start = stage(LogPrice.start, equation, np.zeros((), self.grid.dtype))
        return dataclasses.replace(self, start=start, motion=_on_the_grid(equation, start, None))

    def run(self, chunk: Chunk, x0: PyTree = 0.0) -> tuple[Float[Array, "paths dates"], Soundness]:
        """The paths from `x0`, at the dates."""
        return self.watch(chunk, 0.0, 0.0, x0)[:2]

    def watch(
        self, chunk: Chunk, shift: Real, rate_shift: Real, x0: PyTree = 0.0
    ) -> tuple[Float[Array, "paths dates"], Soundness, Float[Array, " paths"] | None]:
        """`run`, and the extreme of the log of price over spot if the walk watches one.

        The shifts are added to sigma and to the rates.
        """
        start = self.start(jnp.asarray(shift, self.grid.dtype))
        start = start._replace(x=start.x + x0)
        if isinstance(self.motion, EventMotion):
            start = start._replace(rate_shift=jnp.asarray(rate_shift, self.grid.dtype))
        ends = solve(chunk, self.motion, self.noise, self.grid, start, self.dates)
        too_many = ends.too_many_jumps
        if ends.stop is not None and self.max_jumps is not None:
            too_many = ends.stop.cause == Cause.TOO_MANY_JUMPS
        least, greatest = ends.tracked["sigma"]
        soundness = Soundness(least, greatest, ends.not_finite & ~too_many, too_many)
        return ends.xs.x, soundness, ends.tracked.get("extreme")

    def rest(self, chunk: Chunk) -> tuple[Float[Array, "paths 1"], Soundness]:
        """What `run` would give if no time passed."""
        zero = jnp.zeros(chunk.paths.shape, self.grid.dtype)
        never = jnp.zeros_like(chunk.paths, bool)
        return zero[:, None], Soundness(zero, zero, never, never)

    def faults(self, paths: Soundness) -> list[Fault]:
        """Those of a whole batch."""
        xp = numpy_for(paths)
        extremes = xp.stack([paths.least_sigma.min(), paths.greatest_sigma.max()])
        message = "The price stopped being finite. Check sigma for NaN or fast growth."
        too_many, _ = path_faults(paths.not_finite, paths.too_many_jumps, self.max_jumps, "")
        return [strip_fault(self.strip, extremes), Fault(paths.not_finite, message), too_many]


def at_dates(chunk: Chunk, walk: Walk) -> tuple[Float[Array, "paths dates"], Soundness]:
    """`Walk.run`, as a function for `over_paths`."""
    return walk.run(chunk)


def _on_the_grid(equation: LogPrice, start: Staged, mesh: Mesh | None) -> Motion:
    x = start.result_types
    return stage_motion(equation, ReadingEuler(), {"sigma": SigmaRange()}, x, x.x.dtype, mesh)


def plan_walk(
    sigma: Coefficient,
    driver: LevyProcess,
    schedule: Schedule,
    dtype: np.dtype,
    paths: int,
    key: PRNGKeyArray,
    *,
    scheme: AbstractScheme | None = None,
    mesh: Mesh | None = None,
    extreme: AbstractTracker | None = None,
    points: Points | None = None,
    one_payoff: bool = False,
) -> tuple[Walk, Batch, Report]:
    """The walk to a schedule's dates, the batch to run it on, and the faults of the driver.

    With a tracker of an `extreme`, the walk follows it in continuous time. With `one_payoff`, the
    early dates need no finer cutoff than the others.
    """
    grid, zero, scheme = grid_through(schedule.times, dtype), np.zeros((), dtype), as_scheme(scheme)
    holds: Any = schedule.holds.astype(dtype)
    reads: Any = None if extreme is None else np.setdiff1d(schedule.times[:-1].astype(dtype), holds)
    equation = LogPrice(sigma, driver, holds, reads)
    start = stage(LogPrice.start, equation, zero, mesh=mesh)
    if extreme is None:
        layout = plan_layout(paths, grid.steps, 1, mesh, block=grid.steps)
        motion = _on_the_grid(equation, start, mesh)
        one_pool = points is not None and one_payoff
        (noise, strip), check = noise_of_steps(scheme, driver, schedule, grid, key, one_pool)
    else:
        layout = plan_layout(paths, grid.steps, 1, mesh, events=True)
        solver = ReadingEuler(continuous=True)
        x = start.result_types._replace(rate_shift=zero)
        track = {"sigma": SigmaRange(), "extreme": extreme}
        motion = stage_event_motion(equation, solver, track, x, dtype, mesh)
        (noise, strip), check = noise_in_time_order(scheme, driver, grid.spacing, key)
    dates = saved_on_grid(schedule.dates.astype(dtype), schedule.date_steps, layout)
    noise = noise.with_points(points)
    walk = Walk(start, motion, noise, grid, dates, strip, scheme.jump_limit, copies_of(points))
    return walk, Batch(paths, layout, mesh), check


def strip_fault(strip: Any, sigma: Array | np.ndarray) -> Fault:
    """`strip` is the driver's."""
    low, high = strip
    message = (
        "sigma reached {:.7g}, where the exponential moment E exp(sigma Z) does not exist, so the "
        "price has no mean. Keep sigma between {:.7g} and {:.7g}, or make the measure's tails "
        "decay faster."
    )
    return Fault((sigma < low) | (sigma > high), message, (sigma, low, high))
