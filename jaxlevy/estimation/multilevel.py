"""The entry point `expectation`."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray
from tqdm import tqdm

from .._core.arrays import Real, as_count, as_float, as_scalar, common_dtype
from .._core.staging import traced_identity
from ..solver.checks import one_step
from ..solver.saving import time_grid
from ..solver.sde import SDE, as_sde
from ..solver.solution import Solution
from ..solver.tiling import plan_layout
from ..solver.tracking import AbstractTracker, as_trackers
from .adaptive import AccuracyError, Refinement
from .coupling import SEGMENT_STEPS
from .estimate import Estimate
from .levels import Plan
from .paths import Functional, Problem, evaluate, in_precision, solutions, start_row
from .planned import run_plan
from .sampler import Sampler, refuse_traced

__all__ = ["AccuracyError", "expectation"]

# Paths that advance together: enough to fill an accelerator, or few enough for a CPU's cache.
_CPU_LANES, _ACCELERATOR_LANES = 2**10, 2**15


def expectation(
    fn: Callable[[Solution], Any],
    sde: SDE,
    x0: Real,
    t1: Real,
    *,
    rmse: float | None = None,
    key: PRNGKeyArray,
    track: dict[str, AbstractTracker] | None = None,
    t0: Real = 0.0,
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
        x0: The state at `t0`.
        t1: The end time.
        rmse: The root mean squared error to reach, bias included.
        key: A JAX random key of any kind.
        track: Statistics of the path that `fn` reads from `Solution.tracked`.
        t0: The start time.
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
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of one path's Solution, got {fn!r}.")
    if (rmse is None) == (plan is None):
        raise TypeError("Pass either rmse, the accuracy to reach, or the plan of an earlier call.")
    if not isinstance(plan, Plan | None):
        raise TypeError(f"plan must be the plan of an Estimate, got {type(plan).__name__}.")
    sde, x0, track = as_sde(sde), as_float(x0, "x0"), as_trackers(track)
    grid = time_grid(t0, t1, 1, common_dtype(sde, x0))
    plan_layout(1, 1, 1, 1, mesh, False)  # It checks the mesh.
    device = jax.local_devices()[0] if mesh is None else mesh.devices.flat[0]
    lanes = _CPU_LANES if device.platform == "cpu" else _ACCELERATOR_LANES
    identity = traced_identity(one_step, sde, x0, track, grid)
    problem = Problem(sde, x0, track, grid, key, plan._lanes if plan else lanes, mesh, identity)
    fn_identity = traced_identity(_at_start, fn, problem)
    if plan is not None:
        return run_plan(fn, fn_identity, problem, plan)

    refuse_traced((fn, problem, rmse, budget))
    rmse, budget = _positive(rmse, "rmse"), _positive(budget, "budget")
    first_steps = math.ceil(as_count(min_steps, "min_steps") / SEGMENT_STEPS) * SEGMENT_STEPS
    sampler = Sampler(fn, fn_identity, problem, first_steps)
    hidden = None if progress is None else not progress
    with tqdm(desc="expectation", unit=" path-steps", unit_scale=True, disable=hidden) as bar:
        return Refinement(sampler, rmse, budget, lanes, grid.t0.dtype, bar).run(first_steps)


def _at_start(fn: Functional, problem: Problem) -> Any:
    problem = in_precision(problem)
    return evaluate(fn, solutions(problem, start_row(problem)))


def _positive(value: Any, name: str) -> float:
    as_scalar(value, name)
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}.")
    return float(value)
