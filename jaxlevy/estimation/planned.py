"""The multilevel estimate on a fixed plan, which JAX can transform."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.faults import Fault, enforce, reporting
from .._core.sharding import plain_jit
from .._core.special import safe_sqrt
from ..integrate.checks import overshoot_fault
from .estimate import Estimate, score_terms
from .events import with_unseen_events
from .functional import Functional, evaluate, level_event_size
from .hierarchy import Hierarchy
from .levels import Levels, Plan, variance_of_sets
from .paths import Level, run_sets


@plain_jit
def _run_level(
    functional: Functional, level: Level, paths: int, most: int
) -> tuple[Float[Array, "4 *shape"], Float[Array, " 2"]]:
    """A level's row of `Levels`, and its counts of paths that failed and that overshot."""
    sets, size = paths // level.set_size, level.set_size
    batches = -(-sets // most)
    each = -(-sets // batches)

    of_paths = np.arange(each * size, dtype=np.int32) // size if level.has_points else None

    def for_table(values: Sequence[Array]) -> Float[Array, "paths 2 entries"]:
        return jnp.stack([values[0] - values[1] if level.coupled else values[0], values[0]], 1)

    def by_set(samples: Array) -> Array:
        return samples.reshape(each, size, 2, *functional.shape)

    def run_batch(first: Array) -> tuple[Array, ...]:
        ends = run_sets(level, first, each)
        values, ok = zip(*(evaluate(functional, one, level.mesh) for one in ends), strict=True)
        samples = for_table(values)
        failed = ~(jnp.stack(ok).all(axis=0) & jnp.isfinite(samples).all(axis=(1, 2)))
        overshot = jnp.zeros_like(failed) if ends[0].overshot is None else ends[0].overshot
        counts = jnp.stack([failed, overshot], 1).reshape(each, size, 2).sum(1, dtype=np.float32)
        means = by_set(samples).mean(axis=1)
        if level.simulation.scored:
            scores: Any = (one.score for one in ends)
            terms = for_table(
                [score_terms(*both, of_paths) for both in zip(values, scores, strict=True)]
            )
            means, samples = means + by_set(terms).mean(axis=1), samples + terms / 2
        event = level_event_size(functional, ends[0], level.coupled, level.mesh)
        return event.reshape(functional.shape), means, by_set(samples).var(axis=1), counts

    if batches == 1:
        event, means, variances, counts = run_batch(jnp.zeros((), jnp.int32))
    else:
        # The last two batches overlap. A gradient runs each again, rather than store them all.
        firsts = np.minimum(np.arange(batches, dtype=np.int32) * each, sets - each)
        events, *results = lax.map(jax.checkpoint(run_batch, prevent_cse=False), firsts)
        event, flat = events[0], (leaf.reshape(-1, *leaf.shape[2:]) for leaf in results)
        means, variances, counts = (jnp.concatenate([v[: sets - each], v[-each:]]) for v in flat)
    mean = means.mean(axis=0)
    variance, fine_variance = (variances.mean(axis=0) + means.var(axis=0)) / (1 - 1 / paths)
    if level.has_points:
        variance = variance_of_sets(means[:, 0].var(axis=0, ddof=1), variance, size)
    variance = with_unseen_events(variance / paths, event, paths) * paths
    return jnp.stack([mean[0], variance, mean[1], fine_variance]), counts.sum(axis=0)


@reporting
def _combine(
    results: list[tuple[Array, Array]], plan: Plan, other_causes: str
) -> tuple[Estimate, list[Fault]]:
    columns, counts = (jnp.stack(parts, 1) for parts in zip(*results, strict=True))
    mean, variance, fine_mean, fine_variance = columns
    table = Levels(plan.steps, plan.paths, mean, variance, fine_mean, fine_variance, mean.shape[1:])
    paths = np.array(plan.paths, variance.dtype).reshape(-1, *[1] * (mean.ndim - 1))
    stderr, (failures, overshot) = safe_sqrt(jnp.sum(variance / paths, axis=0)), counts.sum(axis=1)
    message = (
        "The state or fn was not finite on {:.0f} paths of the plan. Check sigma, the drift and fn "
        "for NaN or fast growth, or make a plan with a higher min_steps." + other_causes
    )
    faults = [Fault(failures > 0, message, (failures,)), overshoot_fault(overshot / paths.sum())]
    return Estimate(mean.sum(axis=0), stderr, None, table, plan), faults


def run_plan(hierarchy: Hierarchy, plan: Plan) -> Estimate:
    results = [
        _run_level(hierarchy.functional, hierarchy.level(depth), paths, hierarchy.batch_sets)
        for depth, paths in enumerate(plan.paths)
    ]
    estimate, check = _combine(results, plan, hierarchy.other_causes)
    return enforce(estimate, *hierarchy.checks, check)
