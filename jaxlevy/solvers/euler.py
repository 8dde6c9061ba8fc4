"""What a solver is, and the ready ones."""

import abc
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.parameters import Checked
from ..terms.equation import AbstractEquation
from ..terms.state import State


class AbstractSolver(Checked):
    """One step of one path. Subclass it for your own."""

    @property
    def follows_jumps(self) -> bool:
        """Whether steps also end at the drivers' large jumps, and trackers see continuous time."""
        return False

    @abc.abstractmethod
    def step(
        self,
        equation: AbstractEquation,
        t: Float[Array, ""],
        x: State,
        dt: Float[Array, ""],
        noise: Sequence[Array],
    ) -> State:
        """The state after a step.

        A saved time inside a step is reached by a shorter step from the same start, so `dt` may
        be anything from 0 up.

        Args:
            equation: Its method `change` evaluates the right-hand side.
            t: The time at which the step starts.
            x: The state there.
            dt: The length of the step.
            noise: The increment of each of `equation.drivers` over the step.

        Returns:
            The new state, with the structure and the shapes of `x`.
        """


class Euler(AbstractSolver):
    r"""Euler's step, which is the default solver.

    $$X_{i+1} = X_i + \mu(t_i, X_i) h + \sigma(t_i, X_i) \Delta_{i+1}$$

    $h$ is the step's length, and $\Delta_{i+1}$ the driver's increment over it.
    """

    def step(
        self,
        equation: AbstractEquation,
        t: Float[Array, ""],
        x: State,
        dt: Float[Array, ""],
        noise: Sequence[Array],
    ) -> State:
        return jax.tree.map(jnp.add, x, equation.change(t, x, dt, noise))


class JumpAdapted(Euler):
    """Euler's step, which also ends at each large jump. The jump acts on the state just before it.

    Trackers see both sides of every jump. In between, `Maximum`, `Minimum`, `FirstPassage` and
    `SmoothPassage` follow a Brownian bridge, so they are those of continuous time. With constant
    coefficients and finitely many jumps, one step is exact.

    Example:
        ```python
        import jax
        import jaxlevy as jl

        sde = jl.SDE(jl.Constant(1.0), jl.LevyProcess(volatility=1.0))
        options = {"solver": jl.JumpAdapted(), "track": {"high": jl.Maximum()}}
        paths = jl.simulate(sde, 0.0, 1.0, steps=1, paths=10_000, key=jax.random.key(0), **options)
        print(paths.tracked["high"].mean())  # about 0.80, which is sqrt(2 / pi)
        ```
    """

    @property
    def follows_jumps(self) -> bool:
        return True


_DEFAULT = Euler()


def as_solver(solver: object) -> AbstractSolver:
    solver = _DEFAULT if solver is None else solver
    if not isinstance(solver, AbstractSolver):
        raise TypeError(f"solver must be a solver such as Euler(), got {solver!r}.")
    return solver
