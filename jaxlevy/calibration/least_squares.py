"""Levenberg–Marquardt steps for residuals and Jacobians that come from different samples."""

from collections.abc import Callable, Iterator

import numpy as np

_FIRST_DAMPING, _LEAST_DAMPING = 1e-2, 1e-5
_TRIALS = 4
# Coordinates are logarithms, so no step changes a parameter by more than a factor of e.
_LONGEST_STEP = 1.0
# A step has stalled if it gains less than this share of the cost, plus this much a residual.
_SMALL_SHARE, _SMALL_GAIN, _STALLS = 0.02, 5e-7, 2


def descend(
    residuals: Callable[[np.ndarray], np.ndarray],
    jacobian: Callable[[np.ndarray, np.ndarray], np.ndarray],
    penalty: np.ndarray,
    point: np.ndarray,
    steps: int,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Lower `|residuals|**2 + |penalty @ point|**2`. Yields each step's end and starting residuals.

    `residuals` is deterministic, and NaN at a point that is not allowed. `jacobian` may be noisy,
    so a failed step is tried again with a new one, where a library's solver would stop.
    """

    def cost(point: np.ndarray, errors: np.ndarray) -> float:
        return float(np.sum(errors**2) + np.sum((penalty @ point) ** 2))

    damping, errors = _FIRST_DAMPING, residuals(point)
    stalls = 0
    for _ in range(steps):
        slopes, before = np.vstack([jacobian(point, errors), penalty]), errors
        start = cost(point, errors)
        curvature, gradient = slopes.T @ slopes, slopes.T @ np.append(errors, penalty @ point)
        for _ in range(_TRIALS):
            move = -np.linalg.solve(curvature + damping * np.eye(len(point)), gradient)
            trial = point + move / max(1, np.abs(move).max() / _LONGEST_STEP)
            trial_errors = residuals(trial)
            if cost(trial, trial_errors) < start:
                point, errors, damping = trial, trial_errors, max(damping / 4, _LEAST_DAMPING)
                break
            damping *= 5
        yield point, before
        stalled = start - cost(point, errors) < _SMALL_SHARE * start + _SMALL_GAIN * len(errors)
        stalls = stalls + 1 if stalled else 0
        if stalls == _STALLS:
            return
