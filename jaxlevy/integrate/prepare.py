"""From what a user passes to a `Simulation`."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._core.derivatives import frozen
from .._core.faults import Report, enforce
from .._core.raising import throwing
from .._core.remembering import remembered
from .._core.sharding import plain_jit
from .._core.staging import Staged
from ..grid import TimeGrid
from ..noise.base import AbstractScheme
from ..noise.blocks import Blocks
from ..noise.drivers import prepare_noise
from ..noise.ordered import prepare_ordered_noise
from ..noise.parts import JumpTerm
from ..noise.random.sobol import Points
from ..noise.runs import prepare_run_noise
from ..solvers.euler import AbstractSolver
from ..terms.equation import AbstractEquation
from ..terms.jumps import jumps_of
from ..terms.state import PerPath, State, one_start
from .model import Model, Trackers, in_time_order, stage_model
from .saving import Saving
from .simulation import Simulation
from .times import coarse_times
from .trust import for_derivative


def prepare(
    equation: AbstractEquation,
    x0: State | PerPath,
    grid: TimeGrid,
    key: PRNGKeyArray,
    *,
    scheme: AbstractScheme,
    solver: AbstractSolver,
    track: Trackers,
    saving: Saving = None,
    points: Points | None = None,
    mesh: Mesh | None = None,
    throw: bool = True,
    by_runs: bool = False,
    refinement: Float[ArrayLike, ""] | None = None,
    paths: int = 0,
) -> tuple[Simulation, list[Report]]:
    """The simulation of checked arguments, and the faults of its noise and its derivative.

    With `PerPath`, it has no start of its own. With `by_runs`, each run of equal steps in a
    concrete grid has its own law of summed jumps, and only `SavedTimes` on the grid can be saved.
    `refinement` is that of `build_ordered_noise`. A derivative is tried on some of the `paths`.
    """
    with throwing(throw):
        model = stage_model(equation, solver, track, one_start(x0), grid.dtype, mesh)
        if model.reads_time:
            grid = enforce(grid, [coarse_times(grid, "The equation or a tracker reads t")])
        terms, hoisted = jump_terms(equation, model, grid.t0, x0), model.hoisted()
    blocks = Blocks(grid.steps, grid.spacing.relative, points is not None)
    if in_time_order(equation, solver):
        noise, check = prepare_ordered_noise(
            scheme, equation.drivers, terms, grid.spacing, refinement
        )
        noise = noise.with_key(key)
    elif by_runs:
        assert saving != "steps"
        noise, blocks, check = prepare_run_noise(scheme, equation.drivers, grid.spacing, key)
    else:
        noise, check = prepare_noise(scheme, equation.drivers, grid.spacing)
        noise = noise.with_key(key)
    shared = None if isinstance(x0, PerPath) else x0
    simulation, checks = Simulation(model, noise, grid, blocks, shared, None, scheme.is_scored), []
    if in_time_order(equation, solver):
        noise, checks = for_derivative(simulation, equation, x0, paths, mesh)
    parts = {"model": hoisted, "noise": noise.with_points(points), "saving": saving}
    return dataclasses.replace(simulation, **parts), [check, *checks]


@remembered
@plain_jit
def _start_rates(rates: Staged, t0: Array, x0: State | PerPath) -> Sequence[Array]:
    if not isinstance(x0, PerPath):
        return rates(t0, x0)
    return [jnp.nanmean(rate) for rate in jax.vmap(lambda x: rates(t0, x))(x0.starts)]


def jump_terms(
    equation: AbstractEquation, model: Model, t0: Float[Array, ""], x0: State | PerPath
) -> tuple[JumpTerm, ...]:
    """What a scheme must know of the equation's `Jumps`."""
    rates = () if model.rates is None else _start_rates(*frozen((model.rates, t0, x0)))
    return tuple(
        JumpTerm(term.measure, rate, term.compensated, term.brownian_count)
        for term, rate in zip(jumps_of(equation), rates, strict=True)
    )
