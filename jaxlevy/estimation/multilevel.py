"""The entry point `expectation`."""

import math
from collections.abc import Callable

from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray
from tqdm import tqdm

from .._core.arrays import Real, as_count, as_scalar, cast, common_dtype
from .._core.faults import enforce, raise_known
from .._core.sharding import noting_mesh
from ..engine.checks import check_floor, check_start
from ..engine.event_motion import has_events, stage_event_motion
from ..engine.layout import devices_of
from ..engine.motion import stage_motion
from ..engine.rates import jump_terms
from ..grid import equal_grid
from ..schemes.base import AbstractScheme
from ..schemes.noise import as_scheme
from ..solver.equation import AbstractEquation, as_equation
from ..solver.euler import AbstractSolver, as_solver
from ..solver.solution import Solution
from ..solver.state import PerPath, State, as_state
from ..solver.tracking import AbstractTracker, as_trackers
from .adaptive import AccuracyError, Refinement
from .coupling import SEGMENT_STEPS, for_levels
from .estimate import Estimate
from .functional import stage_functional
from .levels import Plan
from .paths import Problem, Randomness
from .planned import run_plan
from .sampler import Sampler, refuse_traced

__all__ = ["AccuracyError", "expectation"]

# Paths that advance together: enough to fill an accelerator, or few enough for a CPU's cache.
_CPU_LANES, _ACCELERATOR_LANES = 2**10, 2**15


@noting_mesh
def expectation(
    fn: Callable[[Solution], ArrayLike],
    sde: AbstractEquation,
    x0: State,
    t1: Real,
    *,
    rmse: float | None = None,
    key: PRNGKeyArray,
    track: dict[str, AbstractTracker] | None = None,
    t0: Real = 0.0,
    scheme: AbstractScheme | None = None,
    solver: AbstractSolver | None = None,
    plan: Plan | None = None,
    budget: float = 1e10,
    min_steps: int = SEGMENT_STEPS,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Estimate:
    """The expectation of `fn` under `sde` in continuous time, by multilevel Monte Carlo.

    With `rmse` it chooses its own levels and sample sizes. With `plan` it repeats an earlier
    choice, and works under `grad`, `jit` and `vmap`.

    Args:
        fn: Maps the `Solution` of one path to a real number.
        sde: The equation.
        x0: The state at `t0`, which all paths share.
        t1: The end time.
        rmse: The root mean squared error to reach, bias included.
        key: A JAX random key of any kind.
        track: Statistics of the path that `fn` reads from `Solution.tracked`.
        t0: The start time.
        scheme: How the increments are drawn. The default lowers its cutoff from level to level.
            With an explicit cutoff, the expectation is that under the scheme's driver.
        solver: How a step is taken: `Euler()`, which is the default, or `JumpAdapted()`.
        plan: The `plan` of an earlier `Estimate`, in place of `rmse`.
        budget: The most path-steps to spend on `rmse`: paths times fine steps, over all levels.
        min_steps: The steps of the coarsest level, rounded up to a multiple of 16. Raise it if
            Euler's scheme is unstable there.
        mesh: Devices to share the paths among. They do not change the result.
        progress: Whether to show a progress bar. `None` shows one on a terminal or in a notebook.

    Returns:
        The value, its standard error, its estimated bias, the table of levels and the plan.

    Raises:
        AccuracyError: If `rmse` is out of reach within `budget`, a path or `fn` is not finite, or
            the variance does not settle. It carries the partial estimate.

    Example:
        ```python
        import jax
        import jaxlevy as jl

        sde = jl.SDE(lambda t, x: x, jl.LevyProcess(drift=1.0, volatility=0.2))
        key = jax.random.key(0)
        print(jl.expectation(lambda path: path.final, sde, 1.0, 1.0, rmse=0.01, key=key))  # e
        ```
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of one path's Solution, got {fn!r}.")
    if (rmse is None) == (plan is None):
        raise TypeError("Pass either rmse, the accuracy to reach, or the plan of an earlier call.")
    if not isinstance(plan, Plan | None):
        raise TypeError(f"plan must be the plan of an Estimate, got {type(plan).__name__}.")
    if isinstance(x0, PerPath):
        raise TypeError(
            "expectation chooses its own number of paths, so x0 must be one start, got PerPath. "
            "Call it for each start, or use jax.vmap with a plan."
        )
    sde, solver, track = as_equation(sde), as_solver(solver), as_trackers(track)
    x0 = as_state(x0, "x0")
    dtype = common_dtype(sde, x0)
    grid, x0 = equal_grid(t0, t1, 1, dtype), cast(x0, dtype)
    lanes = _CPU_LANES if devices_of(mesh)[0].platform == "cpu" else _ACCELERATOR_LANES
    if has_events(sde, solver):
        motion = stage_event_motion(sde, solver, track, x0, dtype, mesh)
        events = jump_terms(sde, motion, grid.t0, x0), motion.motions
        randomness = Randomness(as_scheme(scheme), sde.drivers, key, events)
    else:
        motion = stage_motion(sde, solver, track, x0, dtype, mesh)
        randomness = Randomness(for_levels(as_scheme(scheme)), sde.drivers, key)
    problem = Problem(motion, x0, grid, plan._lanes if plan else lanes, mesh)
    staged = stage_functional(fn, problem, None if plan is None else mesh)
    checks = raise_known(check_start((sde, solver, track), x0), check_floor(sde, x0, x0))
    if plan is not None:
        estimate, found = run_plan(staged, problem, randomness, plan)
        return enforce(estimate, *checks, found)

    refuse_traced((staged, problem, randomness, rmse, budget))
    rmse, budget = _positive(rmse, "rmse"), _positive(budget, "budget")
    first_steps = math.ceil(as_count(min_steps, "min_steps") / SEGMENT_STEPS) * SEGMENT_STEPS
    sampler = Sampler(staged, problem, randomness, first_steps)
    hidden = None if progress is None else not progress
    with tqdm(desc="expectation", unit=" path-steps", unit_scale=True, disable=hidden) as bar:
        return Refinement(sampler, rmse, budget, lanes, dtype, bar).run(first_steps)


def _positive(value: Real, name: str) -> float:
    as_scalar(value, name)
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}.")
    return float(value)
