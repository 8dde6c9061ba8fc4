"""A progress bar that threads, devices and compiled code advance together."""

import threading
from typing import Any

from tqdm import tqdm

_lock = threading.RLock()
# Compiled code is reused between calls, so it cannot own a bar.
_open_bars: list[Any] = []


def advance(paths: Any, total: int) -> None:
    """Count `paths` more of `total` as done. A total of 0 shows no bar."""
    if not total:
        return
    with _lock:
        if not _open_bars or _open_bars[0].total != total:
            close_bar()
            _open_bars.append(tqdm(total=total, desc="simulate", unit="path", unit_scale=True))
        _open_bars[0].update(int(paths))
        if _open_bars[0].n >= total:
            close_bar()


def close_bar() -> None:
    with _lock:
        if _open_bars:
            _open_bars.pop().close()
