"""A program for every path, as one JAX primitive.

Its derivatives are the same primitive on a derived program, so nothing is stored for all paths at
once. What runs it is decided last, when the platform is known.
"""

import functools
from collections.abc import Sequence
from itertools import compress
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.sharding import NamedSharding
from jaxtyping import Array

from .._core.arrays import default_device
from . import chunks, native
from .launch import aligned_empty
from .program import Program, merge, negated, remembered

# Its parameters are the `program`, the number of `paths`, the user's choice of `backend`, and the
# total of the `progress` bar, or 0.
over_paths_p = Primitive("over_paths")
over_paths_p.multiple_results = True


def _types(*_: Any, program: Program, paths: int, **__: Any) -> tuple[list[Any], Any]:
    types = [jax.core.ShapedArray(t.shape, t.dtype) for t in program.output_types(paths)]
    return types, program.jaxpr.effects


def _jvp(args: Any, tangents: Any, *, program: Program, **params: Any) -> tuple[Any, Any]:
    # The values have a call of their own, so that reverse mode knows them without the tangents.
    moving = tuple(
        not isinstance(t, ad.Zero) and jax.typeof(t).dtype != jax.dtypes.float0 for t in tangents
    )
    of_values, derived, moved = program.jvp(moving)
    values, pushed = over_paths_p.bind(*args, program=of_values, **params), []
    if any(moved):
        pushed = over_paths_p.bind(*args, *compress(tangents, moving), program=derived, **params)
    zeros = (ad.Zero(jax.typeof(v).to_tangent_aval()) for v in compress(values, negated(moved)))
    return values, merge(moved, pushed, zeros)


def _transpose(cotangents: Any, *args: Any, program: Program, **params: Any) -> list[Any]:
    linear = tuple(map(ad.is_undefined_primal, args))
    used = tuple(not isinstance(cotangent, ad.Zero) for cotangent in cotangents)
    if not any(used):
        return [None] * len(args)
    inputs = *compress(args, negated(linear)), *compress(cotangents, used)
    pulled = over_paths_p.bind(*inputs, program=program.pruned(used).transposed(linear), **params)
    return merge(linear, pulled, [None] * len(args))


def _batch(args: Any, axes: Any, *, program: Program, **params: Any) -> tuple[Any, list[int]]:
    mapped = tuple(axis is not None for axis in axes)
    args = [a if i is None else jnp.moveaxis(a, i, 0) for a, i in zip(args, axes, strict=True)]
    size = next(compress(args, mapped)).shape[0]
    results = over_paths_p.bind(*args, program=program.batched(mapped, size), **params)
    return results, [0] * len(results)


def _prune(used: list[bool], *rest: Any) -> tuple[list[bool], JaxprEqn | None]:
    equation = rest[-1]  # JAX 0.12 passes more before it.
    if not any(used) and not equation.effects:
        return [False] * len(equation.invars), None
    params = equation.params | {"program": equation.params["program"].pruned(tuple(used))}
    outvars = list(compress(equation.outvars, used))
    return [True] * len(equation.invars), equation.replace(outvars=outvars, params=params)


def _lower(context: Any, *args: Any, on_cpu: bool, **params: Any) -> Any:
    module, backend, run = context.module_context, params.pop("backend"), None
    if not on_cpu:
        native.refuse(backend, "the kernel runs only on a CPU")
    elif module.lowering_parameters.for_export:
        native.refuse(backend, "jax.export cannot hold a kernel")
    else:
        run = native.by_kernel(backend=backend, keep=module.add_keepalive, **params)
    chunking = chunks.CPU if on_cpu else chunks.ACCELERATOR
    run = run or functools.partial(chunks.by_xla, chunking=chunking, **params)
    return mlir.lower_fun(run)(context, *args)


def _on_one_cpu(args: Sequence[Any]) -> bool:
    shardings = {arg.sharding for arg in args if isinstance(arg, jax.Array)}
    devices = {device for sharding in shardings for device in sharding.device_set}
    return (
        all(len(s.device_set) == 1 and not isinstance(s, NamedSharding) for s in shardings)
        and all(device.platform == "cpu" for device in (*devices, default_device()))
        and jax.sharding.get_abstract_mesh().empty
    )


def _run_on_host(
    args: Sequence[Any], program: Program, paths: int, backend: str, progress: int
) -> list[Array]:
    """Run on the arrays' own memory. Nothing that is compiled for it knows the number of paths."""
    avals: Any = program.jaxpr.in_avals[1:]
    inputs = [np.asarray(arg, aval.dtype, "C") for arg, aval in zip(args, avals, strict=True)]
    results = [aligned_empty(type_.shape, type_.dtype) for type_ in program.output_types(paths)]
    launcher = native.launcher_for(program, paths, backend)
    if launcher is None:
        chunks.by_xla_now(inputs, results, program, paths, progress)
    else:
        launcher(1, paths, progress, [array.ctypes.data for array in (*inputs, *results)])
    committed = (arg.sharding for arg in args if isinstance(arg, jax.Array) and arg.committed)
    return jax.device_put(results, next(committed, None))


@remembered
def _jitted(program: Program, *params: tuple[str, Any]) -> Any:
    return jax.jit(functools.partial(over_paths_p.bind, program=program, **dict(params)))


def _run(*args: Any, program: Program, **params: Any) -> list[Array]:
    # On a NaN or an infinity, `jit` would run its function eagerly, and so come back here.
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        if not program.groups and _on_one_cpu(args):
            results = _run_on_host(args, program, **params)
        else:
            results = _jitted(program, *params.items())(*args)
    for flag, test, name in (
        (jax.debug_nans, jnp.isnan, "nan"),
        (jax.debug_infs, jnp.isinf, "inf"),
    ):
        if flag.value and any(test(result).any() for result in results):
            raise FloatingPointError(f"invalid value ({name}) encountered in a simulated path")
    return results


over_paths_p.def_impl(_run)
over_paths_p.def_effectful_abstract_eval(_types)
ad.primitive_jvps[over_paths_p] = _jvp
ad.primitive_transposes[over_paths_p] = _transpose
batching.primitive_batchers[over_paths_p] = _batch
partial_eval.dce_rules[over_paths_p] = _prune
mlir.register_lowering(over_paths_p, functools.partial(_lower, on_cpu=False))
mlir.register_lowering(over_paths_p, functools.partial(_lower, on_cpu=True), platform="cpu")
