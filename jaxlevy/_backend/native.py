"""Running a program by the native kernel: building it, and laying out its buffers."""

import functools
import math
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from . import ffi
from .bundles import bundles_of
from .kernel import Layout, Unsupported
from .launch import Launcher
from .program import Function, Mask, Program, negated, remembered

# Groups of fewer paths than this share the lanes, if that copies few enough numbers for each group.
_FEW_PATHS, _FEW_COPIES = 128, 2**14


@remembered
def _build(program: Program, folded: bool, paths: int) -> Launcher | str:
    """The kernel, or the reason that there is none."""
    if program.jaxpr.effects:
        names = ", ".join(sorted({type(effect).__name__ for effect in program.jaxpr.effects}))
        return f"the program has a side effect, such as a callback ({names})"
    try:
        from .kernel.build import build
    except (ImportError, OSError) as error:
        return f"llvmlite does not import ({error})"
    if folded:
        inputs = [Layout(False, any(axes)) for axes in ((True,), *program.inputs)]
    else:
        inputs = [None, *(Layout(any(axes[:-1]), axes[-1]) for axes in program.inputs)]
    summed = negated(any(axes) if folded else axes[-1] for axes in program.outputs)
    try:
        ffi.check_version()
        kernel = build(program.jaxpr, tuple(inputs), summed, paths)
    except Unsupported as reason:
        return str(reason)
    outputs = enumerate(program.jaxpr.out_avals, len(program.inputs) + folded)
    return Launcher(kernel, dict(compress(outputs, summed)))


def _folds(program: Program, paths: int) -> bool:
    """Whether to run all the groups' paths as one group, since each would leave lanes empty."""
    if math.prod(program.groups) <= 1 or paths >= _FEW_PATHS:
        return False
    avals = [*program.jaxpr.in_avals[1:], *program.jaxpr.out_avals]
    copied = (any(axes[:-1]) != axes[-1] for axes in (*program.inputs, *program.outputs))
    return paths * sum(aval.size for aval in compress(avals, copied)) <= _FEW_COPIES  # type: ignore


def refuse(backend: str, reason: str) -> None:
    """Raise if the user insists on the kernel."""
    if backend == "kernel":
        raise ValueError(
            f'backend("kernel") cannot run this simulation: {reason.rstrip(".")}. Use '
            'backend("auto"), which takes XLA in such a case.'
        )


def launcher_for(program: Program, paths: int, backend: str) -> Launcher | None:
    """The kernel for the program, or `None` if XLA is to run it."""
    if backend == "xla":
        return None
    folded = _folds(program, paths)
    count = paths * math.prod(program.groups) if folded else paths
    # The kernel chooses its lanes by this. With few values, most numbers of paths share a kernel.
    about = 1 if count == 1 else 8 if count <= 16 else 2**20
    found = _build(program, folded, about)
    if isinstance(found, str):
        return refuse(backend, found)
    if backend == "auto" and not found.kernel.pays:
        return None
    _ = found.kernel.run  # It is compiled on first use, which must not fall to several threads.
    return found


def by_kernel(
    program: Program, paths: int, backend: str, progress: int, keep: Callable[[Any], None]
) -> Function | None:
    """The program as traced code that calls a kernel, or `None` if XLA is to run it.

    `keep` ties an object's life to that of the executable.
    """
    bundles = None if backend == "xla" else bundles_of(program, paths)
    if bundles and (launcher := launcher_for(bundles.program, paths, "auto")):
        call = functools.partial(_call, launcher, bundles.program, paths, progress, keep)
        return functools.partial(bundles.run, call, program)
    launcher = launcher_for(program, paths, backend)
    return launcher and functools.partial(_call, launcher, program, paths, progress, keep)


def _call(
    launcher: Launcher, program: Program, paths: int, progress: int, keep: Any, *args: Array
) -> Sequence[Array]:
    """The kernel knows one axis of groups, where the grid may have several.

    So an input with some of them is broadcast to all, and an output is summed over those it lacks.
    """
    grid, groups = (*program.groups, paths), math.prod(program.groups)
    folded = _folds(program, paths)
    inputs = list(zip(args, program.inputs, strict=True))
    if folded:
        inputs.insert(0, (lax.iota(np.uint32, paths), (*[False] * len(program.groups), True)))

    def stored(axes: Mask, by_group: bool) -> Mask:
        """The axes of a buffer."""
        if folded:
            return (any(axes),) * len(grid)
        return (*[by_group] * len(program.groups), axes[-1])

    def widened(arg: Array, axes: Mask) -> Array:
        wide, shape = stored(axes, any(axes[:-1])), arg.shape[sum(axes) :]
        arg = jnp.expand_dims(arg, [i for i, has in enumerate(compress(axes, wide)) if not has])
        return jnp.broadcast_to(arg, (*compress(grid, wide), *shape))

    def narrowed(result: Array, axes: Mask) -> Array:
        lacking = [i for i, has in enumerate(compress(axes, stored(axes, True))) if not has]
        return result.sum(lacking) if lacking else result

    types = [
        jax.ShapeDtypeStruct((*compress(grid, stored(axes, True)), *aval.shape), aval.dtype)  # type: ignore
        for aval, axes in zip(program.jaxpr.out_avals, program.outputs, strict=True)
    ]
    sizes = (1, groups * paths, groups * progress) if folded else (groups, paths, progress)
    name = f"{launcher.kernel.name} {sizes} {[(t.shape, t.dtype.name) for t in types]}"
    buffers = [widened(arg, axes) for arg, axes in inputs]
    results = ffi.call(functools.partial(launcher, *sizes), name, keep, types, buffers)
    return [narrowed(*pair) for pair in zip(results, program.outputs, strict=True)]
