"""The simulation of the log of price over forward, at given dates."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ..._core.arrays import common_dtype, numpy_for
from ..._core.faults import Fault, Report, raise_known
from ..._core.sharding import plain_jit
from ..._core.staging import Staged, stage
from ...grid import grid_through
from ...integrate.checks import check_start, status_faults
from ...integrate.model import Trackers
from ...integrate.prepare import prepare
from ...integrate.saving import SavedTimes
from ...integrate.simulation import Ends, Simulation
from ...integrate.status import Cause, Status
from ...integrate.trackers import Maximum, Minimum
from ...noise.base import AbstractScheme
from ...noise.drivers import as_scheme
from ...noise.random.sobol import Points, copies_of
from ...noise.small_jumps import AbstractCutoffScheme
from .local_levy import LocalLevy
from .log_price import LogPrice, OverSpot, PriceState, ReadingEuler, SigmaRange, Strip

# Steps whose lengths differ by less than this share of the horizon are equal.
_ROUNDING = 1e-12


class Diagnostics(NamedTuple):
    """What shows whether a path went wrong."""

    least_sigma: Float[Array, "..."]
    greatest_sigma: Float[Array, "..."]
    status: Status

    @classmethod
    def of(cls, ends: Ends) -> "Diagnostics":
        return cls(*ends.tracked["sigma"], ends.status)  # pyright: ignore[reportCallIssue]


class Limits(eqx.Module):
    """What every path must keep within."""

    strip: Strip
    max_jumps: int | None = eqx.field(static=True)

    def faults(self, paths: Diagnostics) -> list[Fault]:
        sigmas = numpy_for(paths).stack([paths.least_sigma.min(), paths.greatest_sigma.max()])
        message = "The price stopped being finite. Check sigma for NaN or fast growth."
        not_finite = Fault(paths.status.cause.max() == int(Cause.NOT_FINITE), message)
        others = status_faults(paths.status, self.max_jumps, "")
        return [strip_fault(self.strip, sigmas), not_finite, *others]


class PricePaths(NamedTuple):
    """A prepared simulation, with what is needed before and after it."""

    simulation: Simulation
    dates: Float[Array | np.ndarray, " dates"]
    # `LogPrice.start`.
    start: Staged
    limits: Limits
    # The independent sets of Sobol paths.
    copies: int | None


def at_dates(
    number: Array, own: Int[Array, ""] | None, simulation: Simulation
) -> tuple[Float[Array, " dates"], Diagnostics]:
    """For `over_paths`: `X` on the path of this number, or of its `own`."""
    ends = simulation.path(number if own is None else own)
    return ends.xs.x, Diagnostics.of(ends)


@plain_jit
def _unshifted(start: Staged) -> tuple[PriceState, Strip]:
    return start(np.zeros(2, start.result_types[1].dtype))


def prepare_paths(
    model: LocalLevy,
    dates: np.ndarray,
    terms: PyTree,
    points: Points | None,
    *,
    key: PRNGKeyArray,
    side: int | None = None,
    scheme: AbstractScheme | None = None,
    mesh: Mesh | None = None,
    throw: bool = True,
) -> tuple[PricePaths, list[Report]]:
    """The paths to distinct sorted `dates`, and the traced faults of the model and of `terms`.

    `side` is given if they are for one payoff, whose early dates need no finer cutoff than the
    others. With 1 or -1, they carry the price's maximum or minimum in continuous time.
    """
    checks, dtype = raise_known(check_start((model, terms), ())), common_dtype(model, terms)
    scheme, schedule = as_scheme(scheme), model._schedule(dates, bool(side))
    track: Trackers = {"sigma": SigmaRange()}
    if side:
        track["extreme"] = (Maximum if side > 0 else Minimum)(OverSpot(model._market()._growth))
    holds = side or len(schedule.reads) < len(schedule.times) - 1
    equation = LogPrice(model.sigma, model.driver, schedule.reads.astype(dtype) if holds else None)
    start = stage(LogPrice.start, equation, np.zeros(2, dtype))
    x0, strip = _unshifted(start)

    grid: Any = grid_through(schedule.times, dtype, _ROUNDING * schedule.times[-1])
    # Sobol points do most for a path's largest jumps, which runs would split up.
    one_law = side == 0 and points is not None and isinstance(scheme, AbstractCutoffScheme)
    if one_law := one_law and len(grid.spacing.distinct[0]) > 1:
        grid = dataclasses.replace(grid, spacing=dataclasses.replace(grid.spacing, finest=1.0))
    dates = dates.astype(dtype)
    simulation, found = prepare(
        equation,
        x0,
        grid,
        key,
        scheme=scheme,
        solver=ReadingEuler(bool(side)),
        track=track,
        saving=SavedTimes(dates, schedule.date_steps, grid.steps),
        points=points,
        mesh=mesh,
        throw=throw,
        by_runs=not one_law,
    )
    limits, checks = Limits(strip, scheme.jump_limit), checks + raise_known(*found)
    return PricePaths(simulation, dates, start, limits, copies_of(points)), checks


def strip_fault(strip: Any, sigma: Array | np.ndarray) -> Fault:
    """`strip` is the driver's."""
    low, high = strip
    message = (
        "sigma reached {:.7g}, where the exponential moment E exp(sigma Z) does not exist, so the "
        "price has no mean. Keep sigma between {:.7g} and {:.7g}, or make the measure's tails "
        "decay faster."
    )
    return Fault((sigma < low) | (sigma > high), message, (sigma, low, high))
