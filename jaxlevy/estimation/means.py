"""The entry point `estimate`: a mean over paths that are already simulated."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from .._core.arrays import common_dtype, is_eager, is_traced, on_host
from .._core.faults import Fault, compiled
from ..integrate.solution import Solution, score_of
from .estimate import Estimate, from_samples
from .functional import checked_value, over_batch, path_event_size


def estimate(fn: Callable[[Solution], ArrayLike], solution: Solution) -> Estimate:
    """The mean of `fn` over simulated paths, with a standard error that is right for their source.

    Under `Sobol`, the error comes from the spread between the copies. The spread between the paths
    would overstate it several times. Where few paths have an event, or none, the error allows for
    two more. After `gradient="score"`, it applies the paths' weights, with a baseline.

    Args:
        fn: Maps the `Solution` of one path to a real number, or to an array of them.
        solution: What `simulate` returned for a batch of paths.

    Returns:
        The value and its standard error, both with the shape that `fn` returns. The error leaves
        out the bias of the time steps, which `expectation` controls.

    Example:
        ```python
        import jax
        import jaxlevy as jl

        sde = jl.SDE(jl.Constant(1.0), jl.LevyProcess(volatility=1.0))
        key, source = jax.random.key(0), jl.Sobol()
        paths = jl.simulate(sde, 0.0, 1.0, steps=8, paths=4096, key=key, source=source)
        print(jl.estimate(lambda path: path.final**2, paths))  # about 1
        ```
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of one path's Solution, got {fn!r}.")
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be what simulate returned, got {type(solution).__name__}.")
    if solution.ok.ndim != 1:
        raise ValueError(
            f"solution must hold one batch of paths, got the shape {solution.ok.shape}. Pass paths "
            "to simulate, or use jax.vmap over several batches."
        )

    def is_rounded(leaf: Any) -> bool:
        return (
            isinstance(leaf, np.ndarray) and jax.dtypes.canonicalize_dtype(leaf.dtype) != leaf.dtype
        )

    # Passage times from a late start are NumPy's float64.
    if any(map(is_rounded, jax.tree.leaves(solution.tracked))) and is_eager(solution):
        with jax.enable_x64(True):
            found = estimate(fn, solution)
        return found if is_traced(found) else on_host(found)
    of_path, ts = functools.partial(checked_value, fn), solution.ts
    paths = solution.final, solution.xs, solution.tracked, solution.ok
    values = over_batch(of_path, ts, paths)
    event = path_event_size(of_path, ts, 0, paths, values)
    values = values.astype(common_dtype(ts))
    return _mean(values, event, solution.ok, solution.copies, score_of(solution))


@compiled
def _mean(
    values: Float[Array, "paths *shape"],
    event: Array,
    ok: Bool[Array, " paths"],
    copies: int | None,
    score: Float[Array, " paths"] | None,
) -> tuple[Estimate, list[Fault]]:
    message = (
        "fn returned {:.7g}, and {:.0f} of the paths are not ok. It must be finite on every path: "
        "guard it with jnp.where."
    )
    fault = Fault(~jnp.isfinite(values), message, (values, jnp.sum(~ok, dtype=jnp.int32)))
    return from_samples(values, copies, event, score), [fault]
