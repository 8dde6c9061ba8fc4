"""Running statistics of a level's samples, in float64 on the host."""

import math

import numpy as np

from .levels import variance_of_sets

# Hill's estimate of the tail reads the top eighth of these.
_KEPT_DEVIATIONS = 2048


class Moments:
    """Sums of powers about the mean of the first batch, so that they do not cancel."""

    def __init__(self) -> None:
        self.count, self._centre, self._sums = 0, 0.0, np.zeros(4)

    def add(self, samples: np.ndarray) -> None:
        if self.count == 0:
            self._centre = float(samples.mean())
        first = samples - self._centre
        second = first * first
        # `einsum` stays on one thread, where a dot product would compete with the simulation.
        higher = (np.einsum("i,i", second, other) for other in (first, second))
        self._sums += first.sum(), second.sum(), *higher
        self.count += len(samples)

    @property
    def mean(self) -> float:
        return self._centre + self._sums[0] / self.count

    @property
    def variance(self) -> float:
        first, second = self._sums[:2] / self.count
        return max(second - first**2, 0.0) * self.count / max(self.count - 1, 1)

    @property
    def variance_stderr(self) -> float:
        first, second, third, fourth = self._sums / self.count
        central = fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4
        return math.sqrt(max(central - self.variance**2, 0.0) / self.count)


class Tally:
    """What is known of one level. `difference` is of the fine value less the coarse one.

    On the first level, each row is a set of Sobol points, and only the rows are independent.
    """

    def __init__(self, steps: int, coupled: bool) -> None:
        self.steps, self.coupled, self.fine = steps, coupled, Moments()
        self.difference = Moments() if coupled else self.fine
        self._largest, self._rows = np.zeros(0), Moments()

    @property
    def paths(self) -> int:
        return self.fine.count

    @property
    def variance(self) -> float:
        """The squared standard error, times the paths."""
        if self.coupled or self._rows.count < 2:
            return self.difference.variance
        lanes = self.paths // self._rows.count
        return float(variance_of_sets(self._rows.variance, self.fine.variance, lanes))

    @property
    def variance_stderr(self) -> float:
        if self.coupled:
            return self.difference.variance_stderr
        return self._rows.variance_stderr * self.paths / self._rows.count

    @property
    def stderr(self) -> float:
        return math.sqrt(self.variance / self.paths)

    def add(self, fine: np.ndarray, coarse: np.ndarray) -> None:
        """Add values by row and lane."""
        rows, fine = len(fine), fine.astype(np.float64).ravel()
        self.fine.add(fine)
        if self.coupled:
            self.difference.add(fine - coarse.ravel())
            return
        self._rows.add(fine.reshape(rows, -1).mean(axis=1))
        deviations = np.abs(fine - self.fine.mean)
        if len(self._largest) == _KEPT_DEVIATIONS:
            deviations = deviations[deviations > self._largest[0]]
        self._largest = np.sort(np.append(self._largest, deviations))[-_KEPT_DEVIATIONS:]

    @property
    def tail_index(self) -> float:
        """Hill's estimate of the power at which the first level's tail falls. Below 2, no variance.

        Only deviations that stand out count, or a rare event would pass for a heavy tail.
        """
        notable = self._largest[self._largest > math.sqrt(self.fine.variance) / 8]
        top = notable[len(notable) - len(notable) // 8 :]
        if len(top) < 16 or top[-1] == top[0]:
            return math.inf
        return 1 / float(np.log(top[1:] / top[0]).mean())
