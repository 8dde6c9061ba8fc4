"""Running statistics of a level's samples, in float64 on the host."""

import math

import numpy as np
from jaxtyping import Float

from .events import with_unseen_events
from .levels import variance_of_sets

# Hill's estimate of the tail reads the top eighth of these.
_KEPT_DEVIATIONS = 2048


class Moments:
    """Sums of powers about the mean of the first batch, so that they do not cancel."""

    def __init__(self, entries: int) -> None:
        self.count, self._centre, self._sums = 0, np.zeros(entries), np.zeros((4, entries))

    def add(self, samples: Float[np.ndarray, "entries paths"]) -> None:
        if self.count == 0:
            self._centre = samples.mean(axis=1)
        first = samples - self._centre[:, None]
        second = first * first
        # `einsum` stays on one thread, where a dot product would compete with the simulation.
        higher = (np.einsum("ei,ei->e", second, other) for other in (first, second))
        self._sums += first.sum(axis=1), second.sum(axis=1), *higher
        self.count += samples.shape[1]

    @property
    def mean(self) -> np.ndarray:
        return self._centre + self._sums[0] / self.count

    @property
    def variance(self) -> np.ndarray:
        first, second = self._sums[:2] / self.count
        return np.maximum(second - first**2, 0) * self.count / max(self.count - 1, 1)

    @property
    def variance_stderr(self) -> np.ndarray:
        first, second, third, fourth = self._sums / self.count
        central = fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4
        return np.sqrt(np.maximum(central - self.variance**2, 0) / self.count)


class Tally:
    """What is known of one level, for each entry. `difference` is of fine less coarse values.

    On the first level, each set has Sobol points, and only the sets are independent.
    """

    def __init__(self, depth: int, steps: int, entries: int, set_size: int) -> None:
        self.depth, self.steps, self.coupled, self._set_size = depth, steps, depth > 0, set_size
        self.fine, self._sets = Moments(entries), Moments(entries)
        self.difference = Moments(entries) if self.coupled else self.fine
        self._largest = [np.zeros(0)] * entries
        # The size of an event, and how many samples differ from the commonest.
        self.event, self.events, self._common = np.zeros(entries), np.zeros(entries, int), 0.0

    @property
    def paths(self) -> int:
        return self.fine.count

    @property
    def variance(self) -> np.ndarray:
        """The squared standard error, times the paths."""
        return self.variance_at(self.paths)

    def variance_at(self, paths: float) -> np.ndarray:
        """The same with more paths, among which unseen events would weigh less."""
        seen = self.difference.variance
        if not self.coupled and self._sets.count > 1:
            seen = variance_of_sets(self._sets.variance, seen, self._set_size)
        return with_unseen_events(seen / paths, self.event, paths) * paths

    @property
    def variance_stderr(self) -> np.ndarray:
        if self.coupled:
            return self.difference.variance_stderr
        return self._sets.variance_stderr * self._set_size

    @property
    def stderr(self) -> np.ndarray:
        return np.sqrt(self.variance / self.paths)

    def add(self, fine: np.ndarray, coarse: np.ndarray | None = None) -> None:
        """Add the values of whole sets, by path and entry."""
        fine = np.ascontiguousarray(fine.T, np.float64)
        samples = fine if coarse is None else fine - coarse.T
        if not self.paths:
            self._common = np.median(samples[:, :15], axis=1, keepdims=True)
        self.events += np.count_nonzero(samples != self._common, axis=1)
        self.fine.add(fine)
        if self.coupled:
            self.difference.add(samples)
            return
        self._sets.add(fine.reshape(len(fine), -1, self._set_size).mean(axis=2))
        for entry, deviations in enumerate(np.abs(fine - self.fine.mean[:, None])):
            kept = self._largest[entry]
            new = deviations[deviations > kept[0]] if len(kept) == _KEPT_DEVIATIONS else deviations
            self._largest[entry] = np.sort(np.append(kept, new))[-_KEPT_DEVIATIONS:]

    @property
    def tail_index(self) -> np.ndarray:
        return np.array([*map(_hill, self._largest, self.fine.variance)])


def _hill(largest: np.ndarray, variance: float) -> float:
    """Hill's estimate of the power at which a tail falls. Below 2, there is no variance."""
    # Only deviations that stand out count, or a rare event would pass for a heavy tail.
    notable = largest[largest > math.sqrt(variance) / 8]
    top = notable[len(notable) - len(notable) // 8 :]
    if len(top) < 16 or top[-1] == top[0]:
        return math.inf
    return 1 / float(np.log(top[1:] / top[0]).mean())
