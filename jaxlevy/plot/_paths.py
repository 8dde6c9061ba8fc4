"""Plots of simulated paths."""

from collections.abc import Sequence

import jax
import numpy as np

from .._core.arrays import as_count
from ..integrate.solution import Solution
from ._axes import Axes, labelled_axes


def paths(
    solution: Solution,
    *,
    count: int = 5,
    threshold: float | None = None,
    component: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Saved paths, with each jump drawn as a dotted line that ends in a dot.

    A `Solution` holds states and not jumps, so any move above `threshold` counts as one.

    Args:
        solution: From `simulate` with `save_at`.
        count: The most paths to draw.
        threshold: The default is 8 times the median absolute move of each path, which a Gaussian
            move exceeds less than once in ten million.
        component: The entry of a vector state.
        ax: Where to draw.

    Returns:
        The axes.
    """
    ts, xs = _saved(solution, component)
    ax = labelled_axes(ax, "t", "X")
    for x in xs[: as_count(count, "count")]:
        moves = np.abs(np.diff(x))
        limit = 8 * np.median(moves) if threshold is None else threshold
        after = 1 + np.flatnonzero(moves > limit)
        [line] = ax.plot(np.insert(ts, after, np.nan), np.insert(x, after, np.nan), linewidth=1)
        for i in after:
            style = {"color": line.get_color(), "linewidth": 1, "markersize": 3, "markevery": [1]}
            ax.plot(ts[i - 1 : i + 1], x[i - 1 : i + 1], ":o", **style)
    return ax


def fan(
    solution: Solution,
    *,
    levels: Sequence[float] = (0.5, 0.9, 0.99),
    component: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The median of the saved paths, inside central bands.

    Args:
        solution: From `simulate` with `save_at`.
        levels: The share of the paths that each band holds.
        component: The entry of a vector state.
        ax: Where to draw.

    Returns:
        The axes.
    """
    ts, xs = _saved(solution, component)
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"levels must be shares between 0 and 1, such as 0.9, got {levels}.")
    if not np.all(solution.ok):
        raise ValueError(
            f"{np.sum(~np.asarray(solution.ok))} paths are not ok, so the quantiles would be "
            "wrong. Simulate with throw=True to see why."
        )
    ax = labelled_axes(ax, "t", "X")
    [line] = ax.plot(ts, np.median(xs, axis=0), label="median")
    for rank, level in enumerate(sorted(levels)):
        low, high = np.quantile(xs, [(1 - level) / 2, (1 + level) / 2], axis=0)
        style = {"color": line.get_color(), "alpha": 0.35 / (1 + rank), "linewidth": 0}
        ax.fill_between(ts, low, high, label=f"{100 * level:g}%", **style)
    ax.legend()
    return ax


def _saved(solution: Solution, component: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The saved times, and one row of scalar states for each path."""
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must come from simulate, got {type(solution).__name__}.")
    ts = np.asarray(solution.ts, float)
    # Under the user's own `vmap`, every path has its own copy of the times.
    ts, rows = ts.reshape(-1, ts.shape[-1])[0], np.reshape(solution.ts, (-1, ts.shape[-1]))
    if len(ts) < 2 or np.any(rows != ts):
        raise ValueError(
            'The paths need the same two or more times. Simulate with save_at="steps".'
        )
    # The entries of a pytree are counted leaf by leaf.
    leaves = (np.asarray(leaf, float) for leaf in jax.tree.leaves(solution.xs))
    xs = np.dstack([leaf.reshape(np.size(solution.ok), len(ts), -1) for leaf in leaves])
    if (xs.shape[2] > 1 or component is not None) and component not in range(xs.shape[2]):
        raise ValueError(
            f"component must pick one of the state's {xs.shape[2]} entries, got {component}."
        )
    return ts, xs[:, :, component or 0]
