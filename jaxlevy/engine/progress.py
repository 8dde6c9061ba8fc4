"""A progress bar that compiled code advances."""

import threading
from typing import Any, NamedTuple

import jax
from tqdm import tqdm

_lock = threading.Lock()
# Compiled code is reused between calls, so it cannot own a bar.
_open_bars: list[Any] = []


def _advance(total: int) -> None:
    with _lock:
        if _open_bars and _open_bars[0].total != total:
            _open_bars.pop().close()
        if not _open_bars:
            _open_bars.append(tqdm(total=total, desc="simulate", unit="tile"))
        _open_bars[0].update()
        if _open_bars[0].n >= total:
            _open_bars.pop().close()


class Ticker(NamedTuple):
    """Counts one of `total` pieces of work when the compiled code gets to it. 0 shows no bar."""

    total: int

    def __call__(self) -> None:
        if self.total:
            jax.debug.callback(lambda: _advance(self.total))
