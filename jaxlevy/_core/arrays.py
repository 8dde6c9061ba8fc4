"""Turning what users pass into arrays, and telling concrete values from traced ones."""

import operator
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PyTree

from .sharding import NO_MESH, gathered

if TYPE_CHECKING:
    # Python numbers, lists and NumPy values go in, and a JAX array is what is stored.
    Real = Any
else:
    Real = Float[Array, "..."]

T = TypeVar("T")
_FLOATS = np.dtype(np.float32), np.dtype(np.float64)
# Options of `array.at[...]`, for indices that are known to be valid.
UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def as_float(value: Real, name: str) -> Float[Array, "..."]:
    """A floating-point array that stays concrete under `jit` if `value` is."""
    if isinstance(value, jax.Array) and value.dtype in _FLOATS and not value.weak_type:
        return gathered(value)
    if isinstance(value, jax.Ref):
        raise TypeError(
            f"{name} is a jax.Ref, whose later values it would miss. Pass the array ref[...], or "
            "read the Ref inside a function of (t, x)."
        )
    try:
        on_device = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
        # A mesh that is only abstract has no device on which to convert a concrete value.
        mesh = jax.sharding.get_abstract_mesh() if on_device else NO_MESH
        with jax.ensure_compile_time_eval(), jax.sharding.use_abstract_mesh(mesh):
            array = jnp.asarray(value if on_device else np.asarray(value))
            if jnp.iscomplexobj(array):
                raise TypeError
            wide_enough = array.dtype in _FLOATS
            if array.weak_type or not wide_enough:
                array = jnp.asarray(array, array.dtype if wide_enough else float)
            return gathered(array)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a real number or array, got {value!r}.") from None


def as_scalar(value: Real, name: str) -> Float[Array, ""]:
    array = as_float(value, name)
    if array.shape != ():
        raise ValueError(
            f"{name} must be a scalar, got shape {array.shape}. Use jax.vmap for several values."
        )
    return array


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """A Python integer that fixes an array's shape."""
    try:
        if isinstance(value, bool):
            raise TypeError
        count = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be an integer that is known before compilation, got {value!r}. "
            "Pass a Python int; under jax.jit, mark it as static."
        ) from None
    if not minimum <= count < 2**31:
        raise ValueError(f"{name} must be at least {minimum} and below 2**31, got {count}.")
    return count


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_readable(tree: PyTree) -> bool:
    """Whether NumPy can read all of it now."""
    leaves = jax.tree.leaves(tree)
    return not is_traced(leaves) and all(getattr(v, "is_fully_addressable", True) for v in leaves)


def spacing_at(x: Any) -> Any:
    """How far apart the numbers of `x`'s type are, near `x`."""
    if not is_traced(x):
        return np.spacing(np.abs(x))
    x = abs(jax.lax.stop_gradient(x))
    # A TPU cannot read the bits of a float64.
    return jnp.nextafter(x, 2 * x + 1) - x if x.dtype == np.float32 else x * jnp.finfo(x.dtype).eps


def numpy_for(tree: PyTree) -> ModuleType:
    """`jax.numpy` if anything in `tree` is traced. NumPy compiles nothing, and keeps float64."""
    return jnp if is_traced(tree) else np


@jax.jit
def fresh_array() -> Array:
    """A new array, which shows whether work is being traced and which device would do it."""
    return jnp.zeros((), jnp.int32)


def is_eager(tree: PyTree) -> bool:
    """Whether work on `tree` runs now. Inside `jit` it does not, even on constants."""
    return not is_traced((tree, fresh_array()))


def default_device() -> Any:
    """The device that `jax.default_device` chose, or else JAX's own choice."""
    chosen = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def is_key(value: object) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def on_host(tree: PyTree) -> PyTree:
    """Concrete arrays as NumPy's, whose operations compile nothing and stay out of any trace."""
    return jax.tree.map(lambda x: np.asarray(x) if eqx.is_array(x) and not is_key(x) else x, tree)


def choose(condition: Bool[Array, "..."], chosen: T, other: T) -> T:
    """`jnp.where` for pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)


def common_dtype(*trees: PyTree) -> np.dtype:
    """The widest float type among the array leaves, or JAX's default if there is none."""
    dtypes = {
        jax.dtypes.canonicalize_dtype(leaf.dtype)
        for leaf in jax.tree.leaves(trees)
        if eqx.is_inexact_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
    }
    if not dtypes:
        return np.dtype(jnp.result_type(float))
    return np.dtype(np.float64 if np.dtype(np.float64) in dtypes else np.float32)


def cast(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """Convert every real floating-point leaf."""

    def convert(leaf: Any) -> Any:
        is_real = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        is_right = isinstance(leaf, jax.Array) and leaf.dtype == dtype and not leaf.weak_type
        return jnp.asarray(leaf, dtype) if is_real and not is_right else leaf

    return jax.tree.map(convert, tree)
