"""What a calibration returns."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._core.arrays import is_traced

_MOST_ROWS = 12


class Fit(eqx.Module):
    """A fitted model and its history. Pass it to `calibrate` as the model to continue.

    Attributes:
        model: The fitted model, in natural units and of the type that went in.
        losses: The loss at the start of each completed step, earlier runs included.
        stopped: `None` if all steps ran. Otherwise why, and at which step, the fit stopped.
            Steps count from 0, so that step is `len(losses)`.
    """

    model: PyTree
    losses: Float[Array, " steps"]
    stopped: str | None = eqx.field(static=True, default=None)
    _checkpoint: Any = None

    def __repr__(self) -> str:
        if not eqx.is_array(self.losses) or is_traced(self):
            return eqx.tree_pformat(self)
        losses = np.asarray(self.losses)
        head = f"Fit: {len(losses):,} step{'s' * (len(losses) != 1)}"
        if len(losses):
            head += f", loss {losses[0]:.6g} -> {losses[-1]:.6g}"
        lines = [f"  {line}" for line in self._parameters()]
        return "\n".join([head, *lines, *([self.stopped] if self.stopped else [])])

    def _parameters(self) -> list[str]:
        """A line for each fitted leaf."""
        coordinates = getattr(self._checkpoint, "coordinates", None)
        values, structure = jax.tree.flatten(self.model)
        if coordinates is None or structure != coordinates.structure:
            return [f"model: {type(self.model).__name__}"]
        pairs = [pair for pair in zip(coordinates.leaves, values, strict=True) if pair[0].trained]
        shown = pairs[:_MOST_ROWS]
        width = max(len(leaf.name) for leaf, _ in shown)
        lines = [f"{leaf.name:<{width}}  {_show(value, leaf.value)}" for leaf, value in shown]
        if len(pairs) > len(shown):
            lines.append(f"and {len(pairs) - len(shown)} more")
        if held := [leaf.name for leaf in coordinates.leaves if leaf.held]:
            lines.append(f"held on a bound: {', '.join(held)}")
        return lines


def _show(value: Any, start: PyTree) -> str:
    value = np.asarray(value)
    if value.ndim == 0:
        return f"{value:<11.5g} (from {float(start):.5g})"
    if value.ndim == 1 and value.size <= 6:
        return "[" + ", ".join(f"{entry:.4g}" for entry in value) + "]"
    return f"shape {value.shape}, between {value.min():.4g} and {value.max():.4g}"
