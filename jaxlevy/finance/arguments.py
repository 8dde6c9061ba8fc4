"""Arrays of option terms: converting them, and faults that name the entry."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._core.arrays import Real, as_float, cast, common_dtype, is_traced, numpy_for
from .._core.faults import Fault, enforce

# True, False or an array of them.
Flags = bool | Sequence[bool] | np.ndarray | Array


def broadcast_terms(call: Flags = True, **terms: Any) -> list[Array]:
    """The terms in one shape and one precision, and last the sign: 1 for a call, -1 for a put."""
    arrays = {name: as_float(value, name) for name, value in terms.items()}
    flags = call if isinstance(call, Array) else numpy_for(call).asarray(call)
    if flags.dtype != bool:
        raise TypeError(f"call must be True, False or an array of them, got {call!r}.")
    shapes = {name: array.shape for name, array in (arrays | {"call": flags}).items()}
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"The lengths differ: {listed}. Give one entry an option.") from None
    dtype = common_dtype(arrays)
    values = [*cast(list(arrays.values()), dtype), jnp.where(flags, 1, -1).astype(dtype)]
    return [jnp.broadcast_to(value, shape) for value in values]


def entry_fault(name: str, bad: Any, text: str, *values: Any) -> Fault:
    """A fault whose message starts with `name` and the flat index of the first bad entry."""
    if not np.ndim(bad):
        return Fault(bad, f"{name} {text}", values)
    index = np.arange(bad.size, dtype=np.int32).reshape(bad.shape)
    return Fault(bad, f"{name}[{{:.0f}}] {text}", (index, *values))


def positive_faults(**terms: Any) -> list[Fault]:
    text = "must be positive and finite, got {:.7g}."
    return [entry_fault(name, ~((v > 0) & (v < np.inf)), text, v) for name, v in terms.items()]


def nonnegative_faults(**terms: Any) -> list[Fault]:
    text = "must be finite and at least 0, got {:.7g}."
    return [entry_fault(name, ~((v >= 0) & (v < np.inf)), text, v) for name, v in terms.items()]


def bad_entries(faults: list[Fault]) -> Bool[Array, "..."]:
    """Where any of these faults of entries holds."""
    return functools.reduce(jnp.logical_or, [fault.bad for fault in faults])


def log_ratio(strikes: Array, spot: Array) -> Array:
    """`log(strikes / spot)`, with all its digits near 0."""
    ratio = strikes / spot
    return jnp.where(ratio > 0.5, jnp.log1p((strikes - spot) / spot), jnp.log(ratio))


def known_times(
    value: Real, name: str, faults: Callable[..., list[Fault]] = positive_faults
) -> np.ndarray:
    """Times in float64, without `faults`. They shape the computation, so they cannot be traced."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets the time steps, so it must be known before compilation and has no "
            "derivative. Pass Python or NumPy numbers; fourier_price takes traced maturities."
        )
    as_float(value, name)
    times = np.asarray(value, np.float64)
    return enforce(times, faults(**{name: times}))
