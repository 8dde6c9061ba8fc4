"""Sharing the chunks of an eager call among a CPU's cores.

XLA shares small loops between cores badly. Threads that call one compiled function on different
chunks scale almost perfectly, and the calls are short enough to let an interrupt through.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._core import cpu
from .._core.arrays import is_key

T = TypeVar("T")

# JAX takes over a NumPy array without a copy if it starts at a multiple of this.
_ALIGNMENT = 64


class _Settings(NamedTuple):
    """The part of a call that is not arrays, which is what it is compiled for."""

    function: Callable[..., Any]
    structure: Any
    # The leaves, with `None` for each array.
    leaves: tuple[Any, ...]


def _call(settings: _Settings, arrays: list[Array], *more: PyTree) -> PyTree:
    unused = iter(arrays)
    leaves = [next(unused) if leaf is None else leaf for leaf in settings.leaves]
    return settings.function(*jax.tree.unflatten(settings.structure, leaves), *more)


@functools.cache
def _compiled_call() -> Callable[..., Any]:
    return jax.jit(_call, static_argnums=0, compiler_options=cpu.wide_vectors())


def for_threads(function: Callable[..., T], *shared: PyTree) -> Callable[..., T]:
    """`lambda *arrays: function(*shared, *arrays)`, compiled for one core and cheap to call.

    Leaves of `shared` that are not arrays are static.
    """
    leaves, structure = jax.tree.flatten(shared)
    settings = _Settings(function, structure, tuple(None if eqx.is_array(v) else v for v in leaves))
    return functools.partial(_compiled_call(), settings, list(filter(eqx.is_array, leaves)))


def map_in_threads(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """`function` of each item, finished, from as many threads as there are cores."""
    workers, results = min(cpu.cores(), len(items)), {}
    waiting, lock, stop = iter(range(len(items))), threading.Lock(), threading.Event()
    # These settings belong to a thread.
    x64, device = jax.config.values["jax_enable_x64"], jax.config.values["jax_default_device"]

    def next_number() -> int | None:
        with lock:
            return None if stop.is_set() else next(waiting, None)

    def work() -> None:
        try:
            with jax.enable_x64(x64), jax.default_device(device):
                while (number := next_number()) is not None:
                    results[number] = jax.block_until_ready(function(items[number]))
        finally:
            stop.set()

    with ThreadPoolExecutor(max(workers - 1, 1), "jaxlevy") as pool:
        others = [pool.submit(work) for _ in range(workers - 1)]
        work()
    for other in others:
        other.result()
    return [results[number] for number in range(len(items))]


class _Joined:
    """Results for all paths, which the threads fill in as they finish their parts."""

    def __init__(self, parts: list[Array], paths: int):
        self._key_kinds = [jax.random.key_impl(part) if is_key(part) else None for part in parts]
        self._device = parts[0].sharding if parts[0].committed else None
        self._wholes = [_aligned(paths, _numbers(part)) for part in parts]

    def put(self, first: int, parts: list[Array]) -> None:
        for whole, part in zip(self._wholes, map(_numbers, parts), strict=True):
            place = whole[first : first + len(part)]
            place[...] = part[: len(place)]

    def results(self, batched: bool) -> list[Array]:
        wholes = [whole if batched else whole[0] for whole in self._wholes]
        return [
            array if kind is None else jax.random.wrap_key_data(array, impl=kind)
            for array, kind in zip(
                jax.device_put(wholes, self._device), self._key_kinds, strict=True
            )
        ]


def _numbers(part: Array) -> np.ndarray:
    return np.asarray(jax.random.key_data(part) if is_key(part) else part)


def _aligned(paths: int, like: np.ndarray) -> np.ndarray:
    size = paths * like[:1].nbytes
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(like.dtype).reshape(paths, *like.shape[1:])


def join_batches(
    run: Callable[[np.ndarray], PyTree[Array]], paths: int, size: int, batched: bool
) -> PyTree[Array]:
    """`run(numbers)` for all paths, `size` at a time. Spare places repeat the last path."""
    if batched and size == paths:
        return run(np.arange(paths, dtype=np.int32))
    started, lock = [], threading.Lock()

    def run_batch(number: int) -> None:
        numbers = np.minimum(np.arange(number * size, (number + 1) * size), paths - 1)
        parts, structure = jax.tree.flatten(run(numbers.astype(np.int32)))
        jax.block_until_ready(parts)
        with lock:
            if not started:
                started.extend((_Joined(parts, paths), structure))
        started[0].put(number * size, parts)

    map_in_threads(run_batch, range(-(-paths // size)))
    joined, structure = started
    return jax.tree.unflatten(structure, joined.results(batched))
