"""Running a kernel on all cores."""

import ctypes
import dataclasses
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from .machine import cores
from .progress import advance
from .threads import share

# Kernels need it of their scratch, and JAX takes over such a NumPy array without a copy.
_ALIGNMENT = 64
# Enough that the cores end at about one time.
_TASKS_PER_CORE = 16
# A job that takes less than this is not worth starting threads for.
_BRIEF_SECONDS = 4e-4


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    memory = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _ALIGNMENT)


@dataclasses.dataclass(eq=False)
class Launcher:
    """A kernel, and what it takes to call it."""

    kernel: Any
    # The types of the outputs that are summed over a group's paths, by their buffer's position.
    sums: dict[int, Any]
    # As measured in the last call.
    seconds_per_block: float = math.inf

    def __call__(self, groups: int, paths: int, progress: int, addresses: list[int]) -> None:
        """Run every path of every group, on the buffers at `addresses`.

        Threads take tasks as they come. Each task has sums of its own, which are added in order,
        so that the result does not depend on which thread was quicker.
        """
        kernel, stop, seconds = self.kernel, ctypes.c_bool(), []
        blocks = -(-paths // kernel.lanes)
        parts = min(blocks, -(-_TASKS_PER_CORE * cores() // max(groups, 1)))
        edges = [min(blocks * part // parts * kernel.lanes, paths) for part in range(parts + 1)]
        sums = {i: np.zeros((groups, parts, type_.size)) for i, type_ in self.sums.items()}
        places = [(i, array.ctypes.data, array.strides[1]) for i, array in sums.items()]

        def work(tasks: Iterator[int]) -> None:
            scratch = aligned_empty((kernel.scratch,), np.uint8)
            buffers = (ctypes.c_void_p * len(addresses))(*addresses)
            memory, flag, started = scratch.ctypes.data, ctypes.addressof(stop), time.thread_time()
            for task in tasks:
                group, part = divmod(task, parts)
                for i, address, stride in places:
                    buffers[i] = address + task * stride
                kernel.run(buffers, memory, paths, group, edges[part], edges[part + 1], flag)
                advance(edges[part + 1] - edges[part], progress * groups)
            seconds.append(time.thread_time() - started)

        # New arguments can make a brief job long. Threads then take over after the current task.
        def while_brief() -> Iterator[int]:
            deadline = time.perf_counter() + 2 * _BRIEF_SECONDS
            while time.perf_counter() < deadline and (task := next(tasks, None)) is not None:
                yield task

        tasks = iter(range(groups * parts))
        if groups * blocks * self.seconds_per_block < _BRIEF_SECONDS:
            work(while_brief())
        if rest := list(tasks):
            share(work, rest, stop)
        self.seconds_per_block = sum(seconds) / max(groups * blocks, 1)
        for i, array in sums.items():
            with np.errstate(all="ignore"):
                total = array.sum(axis=1).astype(self.sums[i].dtype)
            ctypes.memmove(addresses[i], total.ctypes.data, total.nbytes)
