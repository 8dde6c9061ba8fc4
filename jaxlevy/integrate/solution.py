"""What a simulation returns."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._core.arrays import is_readable
from ..terms.state import State


class Solution(eqx.Module):
    """Simulated paths. With `paths=None`, no field has the leading axis of paths.

    For a pytree state, `final` and `xs` have its structure, and the shapes are those of each leaf.

    Attributes:
        final: The state at `t1`, of shape `(paths, *state)`.
        ts: The saved times. Without `save_at` they are `[t1]`. Where float32 would move them, as
            it does Unix times, they are a NumPy array of float64.
        xs: The states at `ts`, of shape `(paths, len(ts), *state)`.
        tracked: The result of each tracker in `track`, by name.
        ok: Of shape `(paths,)`. False where the state is not finite, or `max_jumps` was exceeded.
        copies: Under `Sobol`, the number of independent sets. Path `i` is in the set `i % copies`.
    """

    final: State
    ts: Float[Array, "..."]
    xs: State
    tracked: dict[str, PyTree]
    ok: Bool[Array, "..."]
    copies: int | None = eqx.field(static=True, default=None)
    _score: Float[Array, "..."] | None = eqx.field(default=None, repr=False)

    @property
    def weights(self) -> Float[Array, "..."]:
        """Ones, of shape `(paths,)`. With `gradient="score"`, they carry the jumps' derivative.

        Take the mean of `weights * f`, or pass the solution to `estimate`.
        """
        if self._score is None:
            return jnp.ones_like(self.ok, jax.tree.leaves(self.final)[0].dtype)
        return 1 + self._score

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The pickles of release 0.1.0 have no `copies`, and those of 0.2.0 no `_score`.
        vars(self).update({"copies": None, "_score": None} | state)

    def __repr__(self) -> str:
        leaves = [self.ok, *jax.tree.leaves(self.final)]
        if not all(map(eqx.is_array, leaves)) or not is_readable(self):
            return eqx.tree_pformat(self)
        ok = np.asarray(self.ok)
        parts = [f"{ok.size:,} path{'s' * (ok.size != 1)}"]
        if self.copies is not None:
            parts[0] += f" in {self.copies} Sobol set{'s' * (self.copies != 1)}"
        if not ok.all():
            parts.append(f"{np.sum(~ok):,} not ok")
        with np.printoptions(precision=4, threshold=6, linewidth=200):
            for path, leaf in jax.tree.leaves_with_path(self.final):
                name, good = "final" + jax.tree_util.keystr(path), np.asarray(leaf, np.float64)[ok]
                if len(good) > 1:
                    mean, std = good.mean(0), good.std(0, ddof=1)
                    parts.append(f"{name} mean {_show(mean)}, std {_show(std)}")
                elif len(good) == 1:
                    parts.append(f"{name} {_show(good[0])}")
        parts.append(f"xs {jax.tree.map(np.shape, self.xs)}")
        if self.tracked:
            parts.append(f"tracked {list(self.tracked)}")
        return f"Solution({', '.join(parts)})"


def score_of(solution: Solution) -> Float[Array, "..."] | None:
    """Its weights less 1, if they can have a derivative."""
    return solution._score


class SolutionAtExactTimes(Solution):
    """One whose `ts` need float64. They are held as two float32, which `jit` does not round."""

    ts_remainder: Float[Array, "..."] = eqx.field(kw_only=True)

    @classmethod
    def of(cls, solution: Solution, ts: np.ndarray) -> Solution:
        rounded = ts.astype(np.float32)
        fields: Any = vars(solution) | {"ts": rounded, "ts_remainder": np.float32(ts - rounded)}
        return cls(**fields)

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if name != "ts" or not eqx.is_array(value) or not is_readable((value, self.ts_remainder)):
            return value
        return np.asarray(value, np.float32).astype(np.float64) + np.asarray(self.ts_remainder)


def _show(value: np.ndarray) -> str:
    return str(value).replace("\n", "") if value.ndim else f"{value:.5g}"
