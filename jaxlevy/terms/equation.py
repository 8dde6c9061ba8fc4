"""What an equation is: a sum of terms, each with the noise it needs and the change it makes."""

import abc
import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.parameters import Checked
from .._core.user import call_user
from ..process import AbstractDriver
from .state import Coefficient, State, like_state


class AbstractEquation(Checked):
    """A term of a stochastic differential equation. Terms add with `+`.

    For a term of your own, subclass it with `drivers` and `change`.
    """

    @property
    @abc.abstractmethod
    def drivers(self) -> tuple[AbstractDriver, ...]:
        """The independent processes whose increments `change` takes."""

    @abc.abstractmethod
    def change(
        self, t: Float[Array, ""], x: State, dt: Float[Array, ""], noise: Sequence[Array]
    ) -> State:
        """How one path's state moves in a step, with the coefficients held at `(t, x)`.

        Args:
            t: The time at which the coefficients are read.
            x: The state at which they are read.
            dt: The length of the step.
            noise: The increment of each of `drivers` over the step.

        Returns:
            The change, with the structure and the shapes of `x`.
        """

    @property
    def is_linear_in_noise(self) -> bool:
        """Whether `change` is linear in `dt` and `noise`, as `log_likelihood` needs."""
        return True

    def lowest(self, x: State) -> State | None:
        """The floor below which the state has no meaning. A start below it is an error.

        Args:
            x: One path's state, of which only the shapes may be read.

        Returns:
            The floor of each entry, with the structure of `x`; or `None`, which is the default.
        """
        return None

    def __add__(self, other: "AbstractEquation") -> "EquationSum":
        if not isinstance(other, AbstractEquation):
            return NotImplemented
        return EquationSum(self, other)


class EquationSum(AbstractEquation):
    """The equation whose right-hand side is a sum, which `a + b` builds.

    Args:
        *parts: One or more equations, which are kept in `parts`. They have independent noise, even
            if they are one object.
    """

    parts: tuple[AbstractEquation, ...]

    def __init__(self, *parts: AbstractEquation):
        if not parts or not all(isinstance(part, AbstractEquation) for part in parts):
            raise TypeError(f"EquationSum takes one or more equations, got {parts!r}.")
        nested = (part.parts if isinstance(part, EquationSum) else (part,) for part in parts)
        self.parts = tuple(term for terms in nested for term in terms)

    @property
    def drivers(self) -> tuple[AbstractDriver, ...]:
        return tuple(driver for part in self.parts for driver in part.drivers)

    @property
    def is_linear_in_noise(self) -> bool:
        return all(part.is_linear_in_noise for part in self.parts)

    def lowest(self, x: State) -> State | None:
        floors = [floor for part in self.parts if (floor := part.lowest(x)) is not None]
        return (
            functools.reduce(functools.partial(jax.tree.map, jnp.maximum), floors)
            if floors
            else None
        )

    def change(
        self, t: Float[Array, ""], x: State, dt: Float[Array, ""], noise: Sequence[Array]
    ) -> State:
        unused = iter(noise)
        changes = [
            part.change(t, x, dt, tuple(itertools.islice(unused, len(part.drivers))))
            for part in self.parts
        ]
        return jax.tree.map(lambda first, *others: sum(others, first), *changes)


class Drift(AbstractEquation):
    """The equation `dX = fn(t, X) dt`.

    Args:
        fn: A callable of `(t, x)` that returns the state's structure. Each leaf has the shape of
            the state's, or is a scalar.
    """

    fn: Coefficient

    def __check_init__(self) -> None:
        require_callable("Drift.fn", self.fn)

    @property
    def drivers(self) -> tuple[AbstractDriver, ...]:
        return ()

    def change(
        self, t: Float[Array, ""], x: State, dt: Float[Array, ""], noise: Sequence[Array]
    ) -> State:
        return drift_change(self.fn, t, x, dt)


def drift_change(drift: Coefficient, t: Float[Array, ""], x: State, dt: Float[Array, ""]) -> State:
    rate = call_user("drift", drift, t=t, x=x)
    rate = like_state("drift(t, x)", rate, x, lambda shape: [shape, ()])
    return jax.tree.map(lambda rate, leaf: jnp.broadcast_to(rate * dt, leaf.shape), rate, x)


def require_callable(name: str, value: object) -> None:
    if not callable(value):
        raise TypeError(
            f"{name} must be a callable of (t, x), got {value!r}. For a constant, use "
            "Constant(value)."
        )


def as_equation(sde: object) -> AbstractEquation:
    if not isinstance(sde, AbstractEquation):
        raise TypeError(
            "sde must be an SDE(sigma, driver), a term such as Drift or Jumps, or a sum of them, "
            f"got {type(sde).__name__}."
        )
    return sde
