"""Plots on Matplotlib, which the `plot` extra installs.

Each function draws on `ax`, or on a new figure, and returns the `Axes`.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ._core.arrays import Real, as_count, cast, common_dtype
from ._core.faults import compiled
from .calibration.fit import Fit
from .measures.base import AbstractMeasure, model_faults
from .solver.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

__all__ = ["convergence", "fan", "losses", "measure", "paths", "smiles"]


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
    """
    ts, xs = _saved(solution, component)
    ax = _axes(ax, "t", "X")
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
    """The median of the saved paths, inside central bands that hold the shares in `levels`."""
    ts, xs = _saved(solution, component)
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"levels must be shares between 0 and 1, such as 0.9, got {levels}.")
    if not np.all(solution.ok):
        raise ValueError(
            f"{np.sum(~np.asarray(solution.ok))} paths are not ok, so the quantiles would be "
            "wrong. Simulate with throw=True to see why."
        )
    ax = _axes(ax, "t", "X")
    [line] = ax.plot(ts, np.median(xs, axis=0), label="median")
    for rank, level in enumerate(sorted(levels)):
        low, high = np.quantile(xs, [(1 - level) / 2, (1 + level) / 2], axis=0)
        style = {"color": line.get_color(), "alpha": 0.35 / (1 + rank), "linewidth": 0}
        ax.fill_between(ts, low, high, label=f"{100 * level:g}%", **style)
    ax.legend()
    return ax


def measure(
    measure: AbstractMeasure,
    cutoff: float | None = None,
    *,
    limit: float | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The density of a Lévy measure on a log scale. Atoms are stems as high as their rates.

    Args:
        measure: The Lévy measure.
        cutoff: Shades the jumps up to this size, which a scheme replaces or drops.
        limit: The largest jump size to show. The default follows the measure's tails.
        label: For the legend.
        ax: Where to draw.
    """
    if not isinstance(measure, AbstractMeasure):
        raise TypeError(f"measure must be a Lévy measure, got {type(measure).__name__}.")
    for name, value in (("cutoff", cutoff), ("limit", limit)):
        if value is not None and not 0 < value < np.inf:
            raise ValueError(f"{name} must be positive and finite, got {value}.")
    table = jax.tree.map(lambda x: np.asarray(x, float), _describe(measure, None))
    sign, weight, scale, edges, _, _, _ = table
    is_atom = edges[:, -1] - edges[:, 0] < 1e-9
    limit = max(_reach(*table[1:]), 1.5 * float(cutoff or 0)) if limit is None else float(limit)
    sizes = np.linspace(0, limit, 601)[1:]
    density = _density(measure, sizes, table) * ~is_atom[:, None]
    left, right = (density[sign == side].sum(axis=0) for side in (-1, 1))
    zs, heights = np.r_[-sizes[::-1], 0, sizes], np.r_[left[::-1], np.nan, right]
    # A Gaussian tail would stretch the axis over hundreds of decades.
    heights = np.where(heights > 1e-12 * np.nanmax(heights), heights, np.nan)
    ax = _axes(ax, "jump size", "rate" if is_atom.all() else "Lévy density")
    [line] = ax.plot(zs, heights, label=label)
    if (atoms := is_atom & (weight > 0)).any():
        ax.vlines((sign * scale)[atoms], 0, weight[atoms], color=line.get_color())
        ax.plot((sign * scale)[atoms], weight[atoms], "o", color=line.get_color())
    if cutoff is not None:
        text = f"cutoff {float(cutoff):.3g}"
        ax.axvspan(-float(cutoff), float(cutoff), color="0.5", alpha=0.25, lw=0, label=text)
    ax.set(yscale="log", xlim=(-limit, limit))
    return _with_legend(ax)


def convergence(
    sizes: Real,
    errors: Real,
    *,
    stderr: Real | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Errors on log-log axes, with their least-squares line and its slope in the legend.

    Args:
        sizes: What was varied, such as the number of steps.
        errors: One for each size.
        stderr: Standard errors, drawn as bars.
        label: For the legend. Call again with the same `ax` to compare methods.
        ax: Where to draw.
    """
    sizes, errors, bars = _columns(sizes=sizes, errors=errors, stderr=stderr)
    for name, values in (("sizes", sizes), ("errors", errors)):
        if (bad := np.flatnonzero(values <= 0)).size:
            raise ValueError(f"{name}[{bad[0]}] must be positive, got {values[bad[0]]:.7g}.")
    if len(np.unique(sizes)) < 2:
        raise ValueError(f"A slope needs at least two different sizes, got {sizes}.")
    slope, intercept = np.polyfit(np.log(sizes), np.log(errors), 1)
    ax = _axes(ax, "steps", "error")
    text = f"{label}: slope {slope:.2f}" if label else f"slope {slope:.2f}"
    points = ax.errorbar(sizes, errors, bars, fmt="o", markersize=4, label=text)
    ends = np.array([sizes.min(), sizes.max()])
    ax.plot(ends, np.exp(intercept + slope * np.log(ends)), "--", color=points[0].get_color(), lw=1)
    ax.set(xscale="log", yscale="log")
    if np.all(np.log2(sizes) % 1 == 0):
        ax.set_xscale("log", base=2)
    ax.tick_params(axis="x", which="minor", labelbottom=bool(np.ptp(np.log10(ax.get_xlim())) < 1))
    return _with_legend(ax)


def losses(fit: Fit | Real, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The loss at each step of a `Fit`, or any array of losses, under a centred moving average."""
    [values] = _columns(losses=fit.losses if isinstance(fit, Fit) else fit)
    steps = np.arange(len(values))
    # The window narrows towards both ends, so that it stays centred.
    reach = np.minimum(np.minimum(steps, steps[::-1]), len(values) // 40)
    smooth = [values[i - r : i + r + 1].mean() for i, r in zip(steps, reach, strict=True)]
    ax = _axes(ax, "step", "loss")
    [line] = ax.plot(steps, smooth, label=label)
    ax.plot(steps, values, color=line.get_color(), alpha=0.3, linewidth=0.8)
    if len(values) and values.max() > 20 * values.min() > 0:
        ax.set_yscale("log")
    return _with_legend(ax)


def smiles(
    strikes: Real,
    maturities: Real,
    quoted: Real,
    fitted: Real | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Implied volatilities by strike, in one colour for each maturity.

    Args:
        strikes: One entry for each quote, in any order.
        maturities: One for each quote, or one for all.
        quoted: Implied volatilities, drawn as dots.
        fitted: A model's implied volatilities at the same quotes, drawn as lines.
        ax: Where to draw.
    """
    maturities = np.full(np.shape(strikes), maturities) if np.ndim(maturities) == 0 else maturities
    strikes, maturities, quoted, model = _columns(
        strikes=strikes, maturities=maturities, quoted=quoted, fitted=fitted
    )
    ax = _axes(ax, "strike", "implied volatility")
    distinct = np.unique(maturities)
    colors = _pyplot().get_cmap("viridis")(np.linspace(0, 0.9, len(distinct)))
    for maturity, color in zip(distinct, colors, strict=True):
        rows = np.flatnonzero(maturities == maturity)
        rows = rows[np.argsort(strikes[rows])]
        ax.plot(strikes[rows], quoted[rows], "o", color=color, ms=3.5, label=f"{maturity:.3g}")
        if model is not None:
            ax.plot(strikes[rows], model[rows], color=color, linewidth=1.2)
    ax.legend(title="maturity", ncols=1 + len(distinct) // 7, fontsize="small")
    return ax


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "jaxlevy.plot needs Matplotlib. Install the extra: pip install 'jaxlevy[plot]'."
        ) from error
    return plt


def _axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """Labels that the user has set stay."""
    axes: Any = _pyplot().subplots(layout="constrained")[1] if ax is None else ax
    axes.set(xlabel=axes.get_xlabel() or xlabel, ylabel=axes.get_ylabel() or ylabel)
    return axes


def _with_legend(ax: Axes) -> Axes:
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def _columns(**named: Any) -> list[Any]:
    """Finite vectors of one length. `None` passes through."""
    columns = {name: np.asarray(x, float) for name, x in named.items() if x is not None}
    first = next(iter(columns))
    for name, column in columns.items():
        if column.ndim != 1:
            raise ValueError(f"{name} must be one-dimensional, got shape {column.shape}.")
        if len(column) != len(columns[first]):
            raise ValueError(
                f"{name} has {len(column)} entries and {first} has {len(columns[first])}. They "
                "must have the same length."
            )
        if (bad := np.flatnonzero(~np.isfinite(column))).size:
            raise ValueError(f"{name}[{bad[0]}] must be finite, got {column[bad[0]]}.")
    return [columns.get(name) for name in named]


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


@compiled
def _describe(measure: AbstractMeasure, x: Any) -> tuple[Any, Any]:
    """The measure's branches as arrays, with their log shapes at `x` or at their edges."""
    branches = cast(measure, common_dtype(measure)).branches()
    logs = branches.log_shape(branches.edges if x is None else x.astype(branches.edges.dtype))
    return (*branches[:6], logs), model_faults(measure)


def _density(measure: AbstractMeasure, sizes: np.ndarray, table: Any) -> np.ndarray:
    """Each branch's density at these absolute sizes. Past its edges it is a power law."""
    _, weight, scale, edges, inner, outer, _ = table
    x = np.log(sizes[None] / scale[:, None])
    inside = np.clip(x, edges[:, :1], edges[:, -1:])
    index = np.where(x < inside, inner[:, None], np.where(x > inside, outer[:, None], 0))
    logs = np.asarray(_describe(measure, inside)[-1], float) - index * (x - inside)
    return weight[:, None] * np.exp(logs) / sizes


def _reach(weight: Any, scale: Any, edges: Any, _inner: Any, outer: Any, logs: Any) -> float:
    """The size past which each branch has little variance. A power-law tail has no such size."""
    logs = np.nan_to_num(logs + 2 * edges, nan=-np.inf)
    matters = logs > logs.max(axis=1, keepdims=True) - 6
    last = np.where(np.isfinite(outer), np.log(5), np.where(matters, edges, -np.inf).max(axis=1))
    reach = (scale * np.exp(last))[weight > 0]
    return 1.1 * float(reach.max()) if reach.size else 1.0
