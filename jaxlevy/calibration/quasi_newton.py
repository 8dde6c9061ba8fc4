"""L-BFGS steps on the host, for a loss that has no noise but may refuse a point.

A library's line search runs inside compiled code, or ends at the first point that has no value.
Here such a point, like one that is too far, only shortens the step.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.optimize

_MEMORY, _TRIALS = 30, 12
# The steps in a row that may gain no more than rounding.
_MOST_IDLE = 8
# In free coordinates: the first step's length, and the longest, which is a factor of e.
_FIRST_STEP, _LONGEST_STEP = 0.05, 1.0
# Wolfe's conditions: the share of the promised fall to achieve, and of the slope that may remain.
_FALL, _SLOPE = 1e-4, 0.9


class Evaluated(NamedTuple):
    point: np.ndarray
    loss: float
    gradient: np.ndarray


Evaluate = Callable[[np.ndarray], Evaluated | None]


def _search(evaluate: Evaluate, here: Evaluated, move: np.ndarray, eps: float) -> Evaluated | None:
    """A lower point along `move`, if possible where the slope has flattened. By bisection."""
    slope, longest = here.gradient @ move, _LONGEST_STEP / np.abs(move).max()
    low, high, length, best = 0.0, np.inf, min(1.0, longest), None
    for _ in range(_TRIALS):
        there = evaluate(here.point + length * move)
        rise = np.inf if there is None else there.loss - here.loss
        left = np.inf if there is None else there.gradient @ move / slope
        # Where rounding hides the fall of the loss, the slope still shows it.
        if rise <= 4 * eps * abs(here.loss) and abs(left) <= _SLOPE:
            return there
        if rise < _FALL * length * slope:
            best, low = there, length
            if left < 0 or length == longest:
                break
        else:
            high = length
        length = min(4 * length, longest) if high == np.inf else low + (high - low) / 3
    return best


def quasi_newton(evaluate: Evaluate, here: Evaluated, eps: float) -> Iterator[Evaluated]:
    """The end of each step, until none lowers the loss. `eps` is the loss's rounding unit."""
    memory: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
    idle = 0
    while here.gradient.any() and idle < _MOST_IDLE:
        move = -here.gradient * (_FIRST_STEP / np.abs(here.gradient).max())
        if memory:
            steps, changes = map(np.array, zip(*memory, strict=True))
            scale = steps[-1] @ changes[-1] / (changes[-1] @ changes[-1])
            inverse = scipy.optimize.LbfgsInvHessProduct(steps, scale * changes)
            move = -np.asarray(inverse @ (scale * here.gradient))
        there = _search(evaluate, here, move, eps) if here.gradient @ move < 0 else None
        if there is None:
            if not memory:
                return
            memory.clear()
            continue
        step, change = there.point - here.point, there.gradient - here.gradient
        if step @ change > 0:
            memory.append((step, change))
        idle = idle + 1 if here.loss - there.loss <= 4 * eps * abs(here.loss) else 0
        yield (here := there)
