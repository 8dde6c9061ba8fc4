"""The multilevel estimate on a fixed plan: one program, which JAX can transform."""

import functools
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._core.faults import Fault, Report, report, reporting
from .._core.special import safe_sqrt
from .._core.staging import Staged
from ..engine.batch import MOST_KEPT_STATES
from ..engine.checks import overshoot_fault
from ..engine.event_motion import EventMotion
from ..engine.rates import ramped_where_needed
from ..solver.state import state_size
from .coupling import SEGMENT_STEPS, cut_laws, is_lowered
from .estimate import Estimate
from .functional import evaluate
from .levels import FEWEST_SETS, Levels, Plan, variance_of_sets
from .paths import (
    Level,
    Problem,
    Randomness,
    Row,
    make_level,
    on_devices,
    other_causes,
    prepare_law,
    solutions,
    start_row,
    through_segment,
)

T = TypeVar("T")


def _run_batch(
    fn: Staged, problem: Problem, level: Level, first: Array, last: Array, length: int
) -> tuple[Array, Array]:
    """Rows from `first` on, one after another, for `length` segments in all.

    Reverse mode needs a loop of known length, and this gives every level the same one. Each
    segment that ends a row has the row's statistics, and its counts of paths that failed, and
    that a ramp took past a zero of their rate.
    """
    start = start_row(problem, level)

    def summarise(row: Row) -> tuple[Array, Array]:
        paths = solutions(problem, row, level.jump_limit)
        fine, coarse = values = evaluate(fn, paths)
        samples = jnp.stack([fine - jnp.where(level.coupled, coarse, 0), fine])
        failed = jnp.sum(~(paths.ok & jnp.isfinite(values)).all(axis=0), dtype=jnp.int32)
        clocks = row.fine.clocks
        overshot = 0 if clocks is None else jnp.sum(clocks.overshot, dtype=jnp.int32)
        moments = jnp.stack([samples.mean(axis=1), samples.var(axis=1)])
        return moments, jnp.array([failed, overshot], jnp.int32)

    def nothing(_: Row) -> tuple[Array, Array]:
        return jnp.zeros((2, 2), problem.grid.dtype), jnp.zeros(2, jnp.int32)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def run_segment(row: Row, position: Array) -> tuple[Row, Any]:
        place, segment = jnp.divmod(position, level.segments)
        row = jax.tree.map(lambda new, old: jnp.where(segment == 0, new, old), start, row)
        # Spare places repeat the last row, so they cannot fail on their own.
        row = through_segment(problem, level, jnp.minimum(first + place, last), segment, row)
        return row, lax.cond(segment == level.segments - 1, summarise, nothing, row)

    return lax.scan(run_segment, start, jnp.arange(length, dtype=jnp.int32))[1]


def _outgrown(laws: Any) -> list[Fault]:
    message = (
        "This plan was made for a measure with few jumps, and the model now has too many for it. "
        "Call expectation with rmse again, and use the new plan."
    )
    counts = [law.jumps.count for law in cut_laws(laws)]
    return [Fault(is_lowered(count[1:], count[:-1]), message) for count in counts]


def _stack_levels(
    problem: Problem, randomness: Randomness, plan: Plan, segments: np.ndarray, even: np.ndarray
) -> tuple[Level, list[Fault]]:
    """All the plan's levels along a first axis, and the faults of their laws."""

    def prepare(segments: Array) -> tuple[Any, Report]:
        law, faults = prepare_law(randomness, problem.grid.spacing.horizon, segments)
        return law, report(faults)

    laws, reports = eqx.filter_vmap(prepare)(segments)
    if isinstance(problem.motion, EventMotion):
        laws = ramped_where_needed(laws, problem.motion, problem.x0, problem.grid)
    below = _pick(laws, np.maximum(np.arange(len(segments)) - 1, 0))
    coupled = segments > segments[0]
    levels = eqx.filter_vmap(make_level)(laws, below, segments, coupled, even, plan._one_cutoff)
    return levels, reports.faults() + (_outgrown(laws) if plan._one_cutoff else [])


def _pick(stacked: T, index: Array | np.ndarray) -> T:
    return jax.tree.map(lambda leaf: leaf[index] if eqx.is_array(leaf) else leaf, stacked)


def _deal_batches(
    rows: np.ndarray, segments: np.ndarray, devices: int
) -> Int[np.ndarray, "devices batches 3"]:
    """Batches that each have as many segments as one row of the finest level.

    A batch is its level's number, its first row and the level's last.
    """
    batches = [
        (number, first, count - 1)
        for number, count in enumerate(rows)
        for first in range(0, count, segments[-1] // segments[number])
    ]
    batches += batches[-1:] * (-len(batches) % devices)
    return np.array(batches, np.int32).reshape(devices, -1, 3)


def _pool_rows(statistics: Float[Array, "rows 2 2"], lanes: int, even: bool) -> tuple[Array, Array]:
    """A level's mean and variance, of the difference and of the fine value, from its rows'."""
    means, variances = statistics[:, 0], statistics[:, 1]
    variance = (variances.mean(axis=0) + means.var(axis=0)) / (1 - 1 / (len(means) * lanes))
    if even:
        variance = variance.at[0].set(variance_of_sets(means[:, 0].var(ddof=1), variance[0], lanes))
    return means.mean(axis=0), variance


@reporting
def run_plan(
    fn: Staged, problem: Problem, randomness: Randomness, plan: Plan
) -> tuple[Estimate, list[Fault]]:
    segments = np.array(plan.steps, np.int32) // SEGMENT_STEPS
    rows, length = np.array(plan.paths) // problem.lanes, int(segments[-1])
    even = (segments == segments[0]) & (rows >= FEWEST_SETS)
    levels, faults = _stack_levels(problem, randomness, plan, segments, even)
    dealt = _deal_batches(rows, segments, problem.devices)

    def run_batches(device: Array, problem: Problem, fn: Staged, levels: Level) -> PyTree:
        def run_batch(batch: Array) -> tuple[Array, Array]:
            return _run_batch(fn, problem, _pick(levels, batch[0]), batch[1], batch[2], length)

        # A gradient keeps every segment's states, or if they are many, recomputes each batch.
        if dealt[..., 0].size * length * problem.lanes * state_size(problem.x0) > MOST_KEPT_STATES:
            run_batch = jax.checkpoint(run_batch, prevent_cse=False)
        return lax.map(run_batch, jnp.asarray(dealt)[device])

    results = on_devices(run_batches, problem, fn, levels)
    statistics, failed = (leaf.reshape(-1, *leaf.shape[3:]) for leaf in results)
    # For each level, the segments that end its rows.
    starts = np.searchsorted(dealt[..., 0].ravel(), np.arange(len(rows))) * length
    spans = zip(starts.tolist(), rows.tolist(), segments.tolist(), strict=True)
    ends = [slice(start + each - 1, start + count * each, each) for start, count, each in spans]
    pooled = (_pool_rows(statistics[end], problem.lanes, even[n]) for n, end in enumerate(ends))
    (mean, fine_mean), (variance, fine_variance) = (
        jnp.stack(column, 1) for column in zip(*pooled, strict=True)
    )
    table = Levels(plan.steps, plan.paths, mean, variance, fine_mean, fine_variance)
    stderr = safe_sqrt(jnp.sum(variance / np.array(plan.paths, variance.dtype)))

    failures, overshot = jnp.concatenate([failed[end] for end in ends]).astype(np.float32).sum(0)
    message = (
        "The state or fn was not finite on {:.0f} paths of the plan. Check sigma, the drift and fn "
        "for NaN or fast growth, or make a plan with a higher min_steps." + other_causes(randomness)
    )
    faults.append(Fault(failures > 0, message, (failures,)))
    faults.append(overshoot_fault(overshot / sum(plan.paths)))
    return Estimate(mean.sum(), stderr, None, table, plan), faults
