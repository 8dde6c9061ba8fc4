"""A progress bar that compiled code advances."""

import threading
from typing import Any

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


def tick(total: int) -> None:
    """Count one of `total` pieces of work, when the compiled code gets here."""
    jax.debug.callback(lambda: _advance(total))
