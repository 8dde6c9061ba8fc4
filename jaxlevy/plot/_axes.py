"""What the plots share: their axes, and checks of their data."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "jaxlevy.plot needs Matplotlib. Install it, or in a clone: pip install '.[plot]'."
        ) from error
    return plt


def labelled_axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """Labels that the user has set stay."""
    axes: Any = pyplot().subplots(layout="constrained")[1] if ax is None else ax
    axes.set(xlabel=axes.get_xlabel() or xlabel, ylabel=axes.get_ylabel() or ylabel)
    return axes


def with_legend(ax: Axes) -> Axes:
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def as_columns(**named: Any) -> list[Any]:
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
