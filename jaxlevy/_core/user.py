"""Calling a user's function, with our own words for the usual mistakes."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def call_user(name: str, function: Callable[..., Any], **arguments: Any) -> Any:
    """`function` of the arguments, by position. Their names and `name` are for messages."""
    form = f"({', '.join(arguments)})"
    try:
        return function(*arguments.values())
    except _NEEDS_A_VALUE as error:
        raise TypeError(
            f"{name} is traced by JAX, so it cannot read {form} as Python or NumPy values, as "
            f"{function!r:.80} does. Use jax.numpy in place of numpy and math, and jnp.where in "
            "place of if."
        ) from error
    except TypeError as error:
        try:
            signature = inspect.signature(function)
        except ValueError:
            raise error from None
        if _accepts(signature, len(arguments)):
            raise
        raise TypeError(
            f"{name} must take {form}, and takes ({', '.join(signature.parameters)}). Give it "
            "exactly those arguments, even if it leaves one unused."
        ) from None


def without_code(model: PyTree) -> PyTree:
    """The model with `None` for its functions, and for the `Ref`s that only they read."""
    return eqx.filter(model, lambda leaf: not (callable(leaf) or isinstance(leaf, jax.Ref)))


def _accepts(signature: inspect.Signature, count: int) -> bool:
    try:
        signature.bind(*[None] * count)
    except TypeError:
        return False
    return True
