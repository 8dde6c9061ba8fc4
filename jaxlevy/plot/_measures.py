"""The plot of a Lévy measure."""

from typing import NamedTuple

import jax
import numpy as np

from .._core.arrays import cast, common_dtype
from .._core.faults import Fault, compiled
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

    Returns:
        The axes.
    """
    if not isinstance(measure, AbstractMeasure):
        raise TypeError(f"measure must be a Lévy measure, got {type(measure).__name__}.")
    for name, value in (("cutoff", cutoff), ("limit", limit)):
        if value is not None and not 0 < value < np.inf:
            raise ValueError(f"{name} must be positive and finite, got {value}.")
    table = jax.tree.map(lambda x: np.asarray(x, float), _describe(measure, None))
    sign, weight, scale, is_atom = table.sign, table.weight, table.scale, table.is_atom > 0
    limit = max(_reach(table), 1.5 * float(cutoff or 0)) if limit is None else float(limit)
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


class _Table(NamedTuple):
    """The arrays of a measure's `Branches`, with their log shapes at some points."""

    sign: np.ndarray
    weight: np.ndarray
    scale: np.ndarray
    edges: np.ndarray
    inner_index: np.ndarray
    outer_index: np.ndarray
    is_atom: np.ndarray
    logs: np.ndarray


@compiled
def _describe(measure: AbstractMeasure, x: np.ndarray | None) -> tuple[_Table, list[Fault]]:
    """The log shapes are at `x`, or else at the edges."""
    branches = cast(measure, common_dtype(measure)).branches()
    logs = branches.log_shape(branches.edges if x is None else x.astype(branches.edges.dtype))
    arrays = {name: getattr(branches, name) for name in _Table._fields[:-1]}
    return _Table(**arrays, logs=logs), model_faults(measure)


def _density(measure: AbstractMeasure, sizes: np.ndarray, table: _Table) -> np.ndarray:
    """Each branch's density at these absolute sizes. Past its edges it is a power law."""
    x = np.log(sizes[None] / table.scale[:, None])
    inside = np.clip(x, table.edges[:, :1], table.edges[:, -1:])
    ends = table.inner_index[:, None], table.outer_index[:, None]
    index = np.select([x < inside, x > inside], ends)
    logs = np.asarray(_describe(measure, inside).logs, float) - index * (x - inside)
    return table.weight[:, None] * np.exp(logs) / sizes


def _reach(table: _Table) -> float:
    """The size past which each branch has little variance. A power-law tail has no such size."""
    logs = np.nan_to_num(table.logs + 2 * table.edges, nan=-np.inf)
    matters = logs > logs.max(axis=1, keepdims=True) - 6
    last = np.where(matters, table.edges, -np.inf).max(axis=1)
    last = np.where(np.isfinite(table.outer_index), np.log(5), last)
    reach = (table.scale * np.exp(last))[table.weight > 0]
    return 1.1 * float(reach.max()) if reach.size else 1.0
