"""Levenberg–Marquardt steps for a robust loss with a penalty."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

Function = Callable[[np.ndarray], np.ndarray]

_FIRST_DAMPING, _LEAST_DAMPING = 1e-2, 1e-5
_TRIALS = 4
# Coordinates are logarithms, so no step changes a parameter by more than a factor of e.
_LONGEST_STEP = 1.0
# A step has stalled if it gains less than this share of the cost, plus this much a residual.
_SMALL_SHARE, _SMALL_GAIN = 0.02, 5e-7


class LeastSquares:
    """Steps that lower the residuals' cost plus `|penalty @ point|²`, for a sparse `penalty`.

    A residual `r` costs `2 scale² (sqrt(1 + (r / scale)²) - 1)`, which is `r²` up to about `scale`
    and linear beyond. The residuals may be other ones from step to step.
    """

    def __init__(self, point: np.ndarray, penalty: Any, scale: float):
        self.point, self._scale, self._damping = point, scale, _FIRST_DAMPING
        self._stiffness = (penalty.T @ penalty).toarray()

    def cost(self, point: np.ndarray, errors: np.ndarray) -> float:
        robust = 2 * self._scale * (np.hypot(self._scale, errors) - self._scale)
        return float(robust.sum() + point @ self._stiffness @ point)

    def step(
        self, errors: np.ndarray, residuals: Function, jacobian: Function
    ) -> tuple[np.ndarray, bool]:
        """Move `point`, where the residuals are `errors`. Returns the new ones, and if it stalled.

        `residuals` raises `ValueError` at a point that is not allowed.
        """
        point, start = self.point, self.cost(self.point, errors)
        # With these factors, a sum of squares has the cost's gradient and lies above it.
        factors = np.sqrt(self._scale / np.hypot(self._scale, errors))
        slopes = factors[:, None] * jacobian(point)
        curvature = slopes.T @ slopes + self._stiffness
        gradient = slopes.T @ (factors * errors) + self._stiffness @ point
        for _ in range(_TRIALS):
            move, damping = _damped_step(curvature, gradient, self._damping)
            with contextlib.suppress(ValueError):
                trial = residuals(point + move)
                if (gain := start - self.cost(point + move, trial)) > 0:
                    self.point, self._damping = point + move, max(damping / 4, _LEAST_DAMPING)
                    return trial, gain < _SMALL_SHARE * start + _SMALL_GAIN * len(errors)
            self._damping = 5 * damping
        return errors, True


def _damped_step(
    curvature: np.ndarray, gradient: np.ndarray, damping: float
) -> tuple[np.ndarray, float]:
    """The step, and the damping, which is raised until the step is short enough."""
    while True:
        factor = scipy.linalg.cho_factor(curvature + damping * np.eye(len(gradient)))
        move = -scipy.linalg.cho_solve(factor, gradient)
        if np.abs(move).max() <= _LONGEST_STEP:
            return move, damping
        damping *= 2
