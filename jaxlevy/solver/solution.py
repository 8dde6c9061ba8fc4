"""What a simulation returns."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arrays import is_traced


class Solution(eqx.Module):
    """Simulated paths. With `paths=None`, no field has the leading axis of paths.

    Attributes:
        final: The state at `t1`, of shape `(paths, *state)`.
        ts: The saved times. Without `save_at` they are `[t1]`.
        xs: The states at `ts`, of shape `(paths, len(ts), *state)`.
        tracked: The result of each tracker in `track`, by name.
        ok: Of shape `(paths,)`. False where the padding overflowed or the state is not finite.
    """

    final: Float[Array, "..."]
    ts: Float[Array, "..."]
    xs: Float[Array, "..."]
    tracked: dict[str, Any]
    ok: Bool[Array, "..."]

    def __repr__(self) -> str:
        readable = eqx.is_array(self.ok) and eqx.is_array(self.final) and not is_traced(self)
        if not readable or not getattr(self.final, "is_fully_addressable", True):
            return eqx.tree_pformat(self)
        ok = np.asarray(self.ok)
        good = np.asarray(self.final, np.float64)[ok]
        parts = [f"{ok.size:,} path{'s' * (ok.size != 1)}"]
        if not ok.all():
            parts.append(f"{np.sum(~ok):,} not ok")
        with np.printoptions(precision=4, threshold=6, linewidth=200):
            if len(good) > 1:
                parts.append(f"final mean {_show(good.mean(0))}, std {_show(good.std(0, ddof=1))}")
            elif len(good) == 1:
                parts.append(f"final {_show(good[0])}")
        parts.append(f"xs {self.xs.shape}")
        if self.tracked:
            parts.append(f"tracked {list(self.tracked)}")
        return f"Solution({', '.join(parts)})"


def _show(value: np.ndarray) -> str:
    return str(value).replace("\n", "") if value.ndim else f"{value:.5g}"
