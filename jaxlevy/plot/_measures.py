"""The plot of a Lévy measure."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._core.arrays import cast, common_dtype
from .._core.faults import Fault, compiled
from ..measures.base import AbstractMeasure, model_faults
from ..measures.branches import Branches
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

    Returns:
        The axes.
    """
    if not isinstance(measure, AbstractMeasure):
        raise TypeError(f"measure must be a Lévy measure, got {type(measure).__name__}.")
    for name, value in (("cutoff", cutoff), ("limit", limit)):
        if value is not None and not 0 < value < np.inf:
            raise ValueError(f"{name} must be positive and finite, got {value}.")
    branches, logs = jax.tree.map(lambda x: np.asarray(x, float), _tabulate(measure, None))
    sign, weight, scale, is_atom = branches.sign, branches.weight, branches.scale, branches.is_atom
    limit = float(limit or max(_largest_size(branches, logs), 1.5 * float(cutoff or 0)))
    sizes = np.linspace(0, limit, 601)[1:]
    density = _density(measure, branches, sizes) * ~is_atom[:, None]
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
def _tabulate(measure: AbstractMeasure, x: np.ndarray | None) -> tuple[PyTree, list[Fault]]:
    """The arrays of the measure's branches, and their log shapes at `x`, or else at the edges."""
    branches = cast(measure, common_dtype(measure)).branches()
    logs = branches.log_shape(branches.edges if x is None else x.astype(branches.edges.dtype))
    return (eqx.filter(branches, eqx.is_array), logs), model_faults(measure)


def _density(measure: AbstractMeasure, branches: Branches, sizes: np.ndarray) -> np.ndarray:
    """Each branch's density at these absolute sizes. Past its edges it is a power law."""
    x = np.log(sizes[None] / branches.scale[:, None])
    inside = np.clip(x, branches.edges[:, :1], branches.edges[:, -1:])
    ends = branches.inner_index[:, None], branches.outer_index[:, None]
    index = np.select([x < inside, x > inside], ends)
    logs = np.asarray(_tabulate(measure, inside)[1], float) - index * (x - inside)
    return np.exp(logs) * np.asarray(branches.weight)[:, None] / sizes


def _largest_size(branches: Branches, logs_at_edges: np.ndarray) -> float:
    """The size past which each branch has little variance. A power-law tail has no such size."""
    logs = np.nan_to_num(logs_at_edges + 2 * branches.edges, nan=-np.inf)
    matters = logs > logs.max(axis=1, keepdims=True) - 6
    last = np.where(matters, branches.edges, -np.inf).max(axis=1)
    last = np.where(np.isfinite(branches.outer_index), np.log(5), last)
    sizes = (branches.scale * np.exp(last))[branches.weight > 0]
    return 1.1 * float(sizes.max()) if sizes.size else 1.0
