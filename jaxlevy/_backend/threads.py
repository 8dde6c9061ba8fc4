"""Sharing tasks among a CPU's cores.

Each job starts threads of its own. That takes a tenth of a millisecond, and leaves no pool for a
`fork` to break or for two callers to queue at.
"""

import collections
import contextlib
import ctypes
import queue
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax

from .choice import chosen
from .machine import cores
from .progress import close_bar

T = TypeVar("T")
_POLL_SECONDS = 0.05
# Set when the interpreter exits. Only the main thread still waits for its work then.
exiting = threading.Event()


def share(work: Callable[[Iterator[int]], None], tasks: Sequence[int], stop: ctypes.c_bool) -> None:
    """Call `work` on up to a thread for each core, with an iterator that hands out `tasks`.

    This thread only waits, so that it hears Ctrl-C. On that or an error it sets `stop`, which
    native code can poll. No work is still running when it returns or raises.
    """
    waiting, outcomes, busy = collections.deque(tasks), queue.SimpleQueue(), []

    def handed_out() -> Iterator[int]:
        with contextlib.suppress(IndexError):
            while not stop:
                yield waiting.popleft()

    def run(lock: threading.Lock) -> None:
        with lock:
            try:
                work(handed_out())
                outcomes.put(None)
            except BaseException as error:
                outcomes.put(error)

    earlier = getattr(sys, "last_value", None)
    try:
        while waiting and len(busy) < min(len(tasks), cores()):
            busy.append(threading.Lock())
            threading.Thread(target=run, args=busy[-1:], name="jaxlevy", daemon=True).start()
        for _ in busy:
            if error := _next_outcome(outcomes, earlier):
                raise error
    except BaseException:
        stop.value = True
        while busy:
            with contextlib.suppress(KeyboardInterrupt), busy[-1]:
                busy.pop()
        close_bar()
        raise


def _next_outcome(outcomes: queue.SimpleQueue, earlier: object) -> BaseException | None:
    while True:
        with contextlib.suppress(queue.Empty):
            return outcomes.get(timeout=_POLL_SECONDS)
        # Signals go to the main thread, and XLA may have called from another. Python and IPython
        # leave the exception that ended a program or a cell here.
        latest = getattr(sys, "last_value", None)
        if latest is not earlier and isinstance(latest, KeyboardInterrupt):
            return KeyboardInterrupt()
        if exiting.is_set() and threading.current_thread() is not threading.main_thread():
            return SystemExit()


def map_in_threads(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """`function` of each item, finished, from as many threads as there are cores."""
    if min(len(items), cores()) <= 1:
        return [jax.block_until_ready(function(item)) for item in items]
    # JAX's settings, such as `jax.debug_nans`, belong to a thread.
    public = (value for value in vars(jax).values() if isinstance(value, type(jax.debug_nans)))
    settings, results = [(setting, setting.value) for setting in (*public, chosen)], {}

    def work(numbers: Iterator[int]) -> None:
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                if setting.value != value:
                    stack.enter_context(setting(value))
            for number in numbers:
                results[number] = jax.block_until_ready(function(items[number]))

    share(work, range(len(items)), ctypes.c_bool())
    return [results[number] for number in range(len(items))]
