"""The plot of a Lévy measure."""

from typing import Any

import jax
import numpy as np

from .._core.arrays import cast, common_dtype
from .._core.faults import compiled
from ..measures.base import AbstractMeasure, model_faults
from ._axes import Axes, labelled_axes, with_legend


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
    ax = labelled_axes(ax, "jump size", "rate" if is_atom.all() else "Lévy density")
    [line] = ax.plot(zs, heights, label=label)
    if (atoms := is_atom & (weight > 0)).any():
        ax.vlines((sign * scale)[atoms], 0, weight[atoms], color=line.get_color())
        ax.plot((sign * scale)[atoms], weight[atoms], "o", color=line.get_color())
    if cutoff is not None:
        text = f"cutoff {float(cutoff):.3g}"
        ax.axvspan(-float(cutoff), float(cutoff), color="0.5", alpha=0.25, lw=0, label=text)
    ax.set(yscale="log", xlim=(-limit, limit))
    return with_legend(ax)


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
