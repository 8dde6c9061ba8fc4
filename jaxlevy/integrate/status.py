"""Why a path failed."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int


class Cause(enum.IntEnum):
    """Of the causes in a batch, an error names the last."""

    NONE = 0
    NOT_FINITE = enum.auto()
    TOO_MANY_JUMPS = enum.auto()
    HUGE_RATE = enum.auto()
    BAD_RATE = enum.auto()
    SIZE_NOT_SMOOTH = enum.auto()
    SIZE_NOT_ZERO = enum.auto()


class Status(NamedTuple):
    """A path's first `Cause`, and the value that its message shows."""

    cause: Int[Array, "..."]
    value: Float[Array, "..."]

    @classmethod
    def at_start(cls, dtype: DTypeLike) -> "Status":
        return cls(jnp.zeros((), jnp.int32), jnp.zeros((), dtype))

    @property
    def ok(self) -> Bool[Array, "..."]:
        return self.cause == int(Cause.NONE)

    def failing(self, bad: Bool[Array, "..."], cause: Cause, value: Any = None) -> "Status":
        """With this cause if `bad` holds and there is none yet."""
        new = bad & self.ok
        value = (
            self.value if value is None else jnp.where(new, lax.stop_gradient(value), self.value)
        )
        return Status(jnp.where(new, int(cause), self.cause), value)
