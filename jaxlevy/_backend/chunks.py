"""Running a program by XLA: `jax.vmap` over a chunk of paths, and a loop over the chunks."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, jaxprs_in_params
from jaxtyping import Array

from .machine import cores
from .program import Program, remembered
from .progress import advance
from .threads import map_in_threads


class Chunking(NamedTuple):
    """A chunk has from `fewest` to `most` paths, and keeps about `numbers` numbers in its loops."""

    fewest: int
    most: int
    numbers: int


# A CPU's chunk stays in its cache. An accelerator's has to fill its cores.
CPU, ACCELERATOR = Chunking(256, 2**10, 2**18), Chunking(2**10, 2**19, 2**27)
# No chunk keeps more numbers than this, unless one path does.
_MOST_NUMBERS = 2**28
# The paths are the axis that is vectorised, so even many groups leave a chunk this many.
_FEWEST_LANES = 32
# A thread's call takes about this many path-steps, which hides what the call itself costs. A path
# counts as at least `_FEWEST_STEPS`, for the work that it needs once.
_CALL_WORK, _FEWEST_STEPS = 2**20, 32


def _size(shape: Sequence[Any]) -> int:
    """An export's symbolic dimensions count as 1."""
    return max(math.prod(size for size in shape if isinstance(size, int)), 1)


def _loops(jaxpr: Jaxpr) -> tuple[int, int]:
    """The most numbers that any loop returns, and the most steps that nested scans take."""
    numbers = steps = 1
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("scan", "while"):
            numbers = max(numbers, sum(_size(v.aval.shape) for v in equation.outvars))  # type: ignore
        for inner_numbers, inner_steps in map(_loops, jaxprs_in_params(equation.params)):
            length = _size([equation.params.get("length")])
            numbers, steps = max(numbers, inner_numbers), max(steps, length * inner_steps)
    return numbers, steps


_loops_of = remembered(lambda program: _loops(program.jaxpr.jaxpr))


def _power_of_two(most: int) -> int:
    return 2 ** max(most.bit_length() - 1, 0)


def _chunk_size(program: Program, chunking: Chunking) -> int:
    numbers, _ = _loops_of(program)
    size = min(max(chunking.numbers // numbers, chunking.fewest), chunking.most)
    groups = _size(program.groups)
    return _power_of_two(
        min(max(size // groups, _FEWEST_LANES), _MOST_NUMBERS // (numbers * groups))
    )


def _in_chunks(
    program: Program, paths: int, size: int, total: int, first: Any, count: Any, *args: Array
) -> Sequence[Array]:
    """Run `paths` paths that are numbered from `first`. Only the first `count` have results."""
    chunks = -(-paths // size)
    size = -(-paths // chunks)

    def run(start: Any, stop: Any, args: Sequence[Array]) -> Sequence[Array]:
        rows = start + lax.iota(np.uint32, size)
        results = program.on_chunk(first + rows, rows < stop, *args)
        if total:
            jax.debug.callback(functools.partial(advance, total=total), stop - start)
        return results

    def add_chunk(wholes: list[Array], bounds: Any) -> tuple[list[Array], None]:
        start, stop = bounds
        rows = [
            lax.dynamic_slice_in_dim(arg, start, size, sum(axes) - 1) if axes[-1] else arg
            for arg, axes in zip(args, program.inputs, strict=True)
        ]
        parts = run(start, jnp.minimum(stop, count), rows)
        return [
            lax.dynamic_update_slice_in_dim(whole, part, start, sum(axes) - 1)
            if axes[-1]
            else whole + part
            for whole, part, axes in zip(wholes, parts, program.outputs, strict=True)
        ], None

    if chunks == 1:
        return run(np.uint32(0), count, args)
    zeros = [jnp.zeros(type_.shape, type_.dtype) for type_ in program.output_types(paths)]
    return lax.scan(add_chunk, zeros, _bounds(paths, size))[0]


def _bounds(paths: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Where parts of equal `size` start, and where the next takes over. The last two overlap."""
    starts = np.minimum(np.arange(0, paths, size), paths - size)
    return starts.astype(np.uint32), np.append(starts[1:], paths).astype(np.uint32)


def by_xla(
    *args: Array, program: Program, paths: int, progress: int, chunking: Chunking
) -> Sequence[Array]:
    """The program's outputs, as traced code."""
    size = _chunk_size(program, chunking)
    with jax.disable_jit(False):
        return _in_chunks(program, paths, size, progress, np.uint32(0), np.uint32(paths), *args)


@remembered
def _compiled(program: Program, paths: int, size: int) -> Any:
    function = jax.jit(functools.partial(_in_chunks, program, paths, size, 0))
    lowered = function.lower(np.uint32(0), np.uint32(0), *program.input_types(paths))
    wide_vectors: Any = {"xla_cpu_prefer_vector_width": 512}
    try:
        return lowered.compile(wide_vectors)
    except jax.errors.JaxRuntimeError:  # XLA's options come and go.
        return lowered.compile()


def by_xla_now(
    args: list[np.ndarray], results: list[np.ndarray], program: Program, paths: int, progress: int
) -> None:
    """Fill in the `results` of a program without groups, from batches of chunks on all cores.

    XLA shares small loops between cores badly, while threads that call one compiled function scale
    almost perfectly. Most numbers of paths also share that function.
    """
    _, steps = _loops_of(program)
    worth_a_call = max(_CALL_WORK // max(steps, _FEWEST_STEPS), 16)
    size = min(_chunk_size(program, CPU), max(-(-paths // cores()), worth_a_call // 2))
    batch = min(size * _power_of_two(min(worth_a_call, paths // (4 * cores())) // size), paths)
    compiled = _compiled(program, batch, size)

    def run(bounds: tuple[np.uint32, np.uint32]) -> list[np.ndarray]:
        (start, stop), sums = bounds, []
        inputs = zip(args, program.inputs, strict=True)
        rows = [arg[start : start + batch] if by_path else arg for arg, (by_path,) in inputs]
        parts = map(np.asarray, compiled(start, stop - start, *rows))
        for whole, part, (by_path,) in zip(results, parts, program.outputs, strict=True):
            if by_path:
                whole[start:stop] = part[: stop - start]
            else:
                sums.append(part)
        advance(stop - start, progress)
        return sums

    summed = [r for r, (by_path,) in zip(results, program.outputs, strict=True) if not by_path]
    totals = [np.zeros(r.shape, np.result_type(r.dtype, np.float64)) for r in summed]
    # In rounds, so that the partial sums do not pile up, and are still added in order.
    batches = list(zip(*_bounds(paths, batch), strict=True))
    for first in range(0, len(batches), 64 * cores()):
        for sums in map_in_threads(run, batches[first : first + 64 * cores()]):
            totals = [total + part for total, part in zip(totals, sums, strict=True)]
    for result, total in zip(summed, totals, strict=True):
        result[...] = total
