"""L-BFGS steps on the host, for a loss that has no noise but may refuse a point.

A library's line search runs inside compiled code, or ends at the first point that has no value.
Here such a point, like one that is too far, only shortens the step.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.optimize

_MEMORY, _TRIALS = 30, 12
# The steps in a row that may gain no more than rounding.
_MOST_IDLE = 20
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


class _Curvature:
    """What the last steps show of the loss's curvature."""

    def __init__(self) -> None:
        self.pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
        # One over the gentlest curvature so far, which is assumed where no step has looked. The
        # usual choice is the latest, and after a corner that makes every step vanish.
        self.softness = 0.0

    def learn(self, step: np.ndarray, change: np.ndarray) -> None:
        if step @ change > 0:
            self.pairs.append((step, change))
            self.softness = max(self.softness, step @ change / (change @ change))

    def move(self, gradient: np.ndarray) -> np.ndarray:
        """Newton's step."""
        if not self.pairs:
            return -gradient * (_FIRST_STEP / np.abs(gradient).max())
        steps, changes = map(np.array, zip(*self.pairs, strict=True))
        inverse = scipy.optimize.LbfgsInvHessProduct(steps, self.softness * changes)
        return -np.asarray(inverse @ (self.softness * gradient))


def _descend(
    evaluate: Evaluate, here: Evaluated, curvature: _Curvature, eps: float
) -> Iterator[Evaluated]:
    """The end of each step, until none lowers the loss."""
    idle = 0
    while here.gradient.any() and idle < _MOST_IDLE:
        move = curvature.move(here.gradient)
        there = _search(evaluate, here, move, eps) if here.gradient @ move < 0 else None
        if there is None:
            if not curvature.pairs:
                return
            curvature.pairs.clear()
            continue
        curvature.learn(there.point - here.point, there.gradient - here.gradient)
        idle = idle + 1 if here.loss - there.loss <= 4 * eps * abs(here.loss) else 0
        yield (here := there)


def quasi_newton(evaluate: Evaluate, best: Evaluated, eps: float) -> Iterator[Evaluated]:
    """The best point after each step. `eps` is the loss's rounding unit.

    A descent can end on a corner, such as a likelihood has where a sharp peak meets an observation.
    The gradient then still promises a gain, and another descent starts a little way downhill.
    """
    curvature, shifts = _Curvature(), np.random.default_rng(0)
    for end in _descend(evaluate, best, curvature, eps):
        yield (best := end)
    while curvature.softness * (best.gradient @ best.gradient) > 4 * eps * abs(best.loss):
        downhill = -np.sign(best.gradient) * shifts.uniform(0, _FIRST_STEP, len(best.point))
        if (start := evaluate(best.point + downhill)) is None:
            return
        curvature.pairs.clear()
        for end in itertools.chain([start], _descend(evaluate, start, curvature, eps)):
            yield (best := min(best, end, key=lambda found: found.loss))
