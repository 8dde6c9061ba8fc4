"""The second half of a default fit, for a loss that ignores its key."""

import numpy as np
from jaxtyping import Array
from tqdm import tqdm

from .descent import Descent, Progress
from .quasi_newton import Evaluated, quasi_newton


def _flat(arrays: list[Array]) -> np.ndarray:
    return np.concatenate([np.ravel(array) for array in arrays], dtype=float)


def _evaluate(descent: Descent, flat: np.ndarray, later: int = 0) -> Evaluated | None:
    position = descent.coordinates.split(flat)
    run = descent.try_at(position, later)
    return None if run is None else Evaluated(_flat(position), float(run.loss), _flat(run.gradient))


def ignores_key(descent: Descent) -> bool:
    """Whether two keys give the very same loss and gradient where the descent is."""
    here = _flat(descent.progress.point.position)
    first, second = (_evaluate(descent, here, later) for later in (0, 1))
    return first is not None and second is not None and all(map(np.array_equal, first, second))


def finish(descent: Descent, steps: int, bar: tqdm) -> str | None:
    """Take the steps by L-BFGS, or say what went wrong. Once it has converged, they stand still."""
    position = descent.progress.point.position
    if not ignores_key(descent) or (here := _evaluate(descent, _flat(position))) is None:
        return descent.take(steps, bar)
    eps = max(float(np.finfo(array.dtype).eps) for array in position)
    ends = quasi_newton(lambda flat: _evaluate(descent, flat), here, eps)
    for left in range(steps, 0, -1):
        there, (point, _, scales, losses) = next(ends, None), descent.progress
        count = left if there is None else 1
        losses, here = np.append(losses, [here.loss] * count), there or here
        point = point._replace(position=descent.coordinates.split(here.point))
        descent.progress = Progress(point, point, scales, losses)
        bar.set_postfix(loss=f"{here.loss:.6g}", refresh=False)
        bar.update(count)
        if there is None:
            break
    return None
