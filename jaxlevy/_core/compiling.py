"""Options for XLA's compiler on a CPU. None of them changes a value."""

import functools
from typing import Any

import jax
from jax.sharding import NamedSharding
from jaxtyping import PyTree

from .arrays import fresh_array, is_eager


@functools.cache
def _known_options(**options: Any) -> dict[str, Any]:
    """Those of these options for `jax.jit` that this XLA has. Only an outermost call takes any."""

    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda: None, compiler_options={name: options[name]}).lower().compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in options.items() if is_known(name)}


def quick_to_compile() -> dict[str, Any]:
    """Options for code that runs in a millisecond, and would take a second to compile."""
    return _known_options(xla_backend_optimization_level=1, xla_cpu_use_fusion_emitters=False)


def runs_now(arguments: PyTree) -> bool:
    """Whether work on `arguments` is not being traced, and is for one CPU device."""
    if not is_eager(arguments) or not jax.sharding.get_abstract_mesh().empty:
        return False
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    return all(
        not isinstance(sharding, NamedSharding)
        and [device.platform for device in sharding.device_set] == ["cpu"]
        for sharding in {array.sharding for array in [*arrays, fresh_array()]}
    )
