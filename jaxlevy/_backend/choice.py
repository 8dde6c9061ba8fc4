"""The user's choice between the kernel and XLA."""

from contextlib import AbstractContextManager
from typing import Literal

import jax

# JAX keeps what was traced under each value apart.
chosen = jax.make_user_context("auto")


def backend(name: Literal["auto", "kernel", "xla"]) -> AbstractContextManager[None]:
    """A context that chooses what runs the paths. Results agree up to rounding.

    The choice holds in this thread, for calls made in the context and for their derivatives. A
    function under `jax.jit` is compiled once for each choice.

    Args:
        name: `"kernel"` is native vector code on all cores of a CPU, and raises a `ValueError` that
            says why if it cannot run the simulation. `"xla"` is `jax.vmap` over chunks of paths,
            on any device. `"auto"`, the default, takes the kernel where it can and where it pays.

    Returns:
        A context manager.

    Example:
        ```python
        import jax
        import jaxlevy as jl

        sde = jl.SDE(lambda t, x: 0.2 * x, jl.LevyProcess(volatility=1.0))
        with jl.backend("xla"):
            solution = jl.simulate(sde, 1.0, 1.0, steps=16, paths=100, key=jax.random.key(0))
        ```
    """
    if not isinstance(name, str) or name not in ("auto", "kernel", "xla"):
        raise ValueError(f'The backend\'s name must be "auto", "kernel" or "xla", got {name!r}.')
    return chosen(name)
