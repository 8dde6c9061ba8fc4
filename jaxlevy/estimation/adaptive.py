"""Choosing the levels and their sample sizes, after Giles's multilevel Monte Carlo."""

import math
from typing import Any, NoReturn

import numpy as np
from tqdm import tqdm

from .cutoffs import REFINEMENT
from .estimate import Estimate
from .events import FEW_EVENTS
from .functional import evaluate, level_event_size
from .hierarchy import Hierarchy
from .levels import FEWEST_SETS, PILOT_PATHS, Levels
from .paths import run_sets
from .tally import Tally

FIRST_LEVELS = 3
# Shares of the requested RMSE: the most bias allowed, and the least that is set aside for it.
_BIAS, _RESERVE, _FINEST_STDERR = 1 / 2, 0.3, 1 / 3
# No level gets less of the work, so that a difference that is rarely nonzero is still seen.
_LEAST_SHARE = 1 / 64
# A level grows by at most this factor before its variance is read again.
_GROWTH = 8
# The squared standard error has settled when its own relative error is below this.
_SETTLED = 0.2
# Paths after which a heavy tail is believed, and path-steps that a variance gets to settle in.
_HEAVY_PATHS, _SETTLING_WORK = 2**22, 2**27
_MOST_STEPS = 2**24
# A level that keeps this share of the variance of the one before costs far more than that one.
_STALLED = 0.4


class AccuracyError(RuntimeError):
    """`expectation` could not reach the requested accuracy.

    Args:
        message: The cause and its remedy.
        estimate: Kept as `error.estimate`: the partial `Estimate`, from the paths before the
            failure. Its value is NaN if the very first ones failed.
    """

    def __init__(self, message: str, estimate: Estimate | None = None):
        super().__init__(message)
        self.estimate = estimate


def remaining_bias(means: np.ndarray, stderrs: np.ndarray) -> np.ndarray:
    """The sum of the corrections past the last two, if they go on shrinking geometrically."""
    before, last = np.abs(means)
    # Where noise hides the ratio it is taken as 1/2, the slowest that Euler's scheme is known for.
    noise = 4 * np.sum(stderrs**2, axis=0)
    ratio = (before * last + noise / 2) / np.maximum(before**2 + noise, 1e-300)
    ratio = np.clip(ratio, 1 / REFINEMENT, 0.8)
    # The last correction alone may be small by chance, or where two biases cancel.
    return np.maximum(last, before / REFINEMENT) * ratio / (1 - ratio)


class Refinement:
    """One run of the adaptive loop. Each pass adds paths or a level, and both use up the budget."""

    def __init__(self, hierarchy: Hierarchy, rmse: float, budget: float, bar: tqdm):
        self._hierarchy, self._rmse, self._budget, self._bar = hierarchy, rmse, budget, bar
        self._size, self._shape = hierarchy.set_size, hierarchy.functional.shape
        self._tallies: list[Tally] = []
        # The third level, once it has been found not to pay.
        self._set_aside: Tally | None = None

    def run(self) -> Estimate:
        for _ in range(FIRST_LEVELS):
            self._add_level()
        while True:
            wanted = self._allocation()
            if self._two_levels_do_better(wanted):
                self._set_aside = self._tallies.pop()
                continue
            paths = np.array([tally.paths for tally in self._tallies])
            self._check_within_reach(wanted)
            short = bool(np.any(wanted > paths))
            # A bias that is too large beyond doubt need not wait for the samples. Where
            # levels stall, a needless one would multiply the work.
            doubt = 4 if self._stalls() else 2
            if self._bias(doubt * short).max() > _BIAS * self._rmse:
                self._reduce_bias()
            elif short:
                self._bar.total = self._work(np.maximum(wanted, paths))
                for tally, count in zip(self._tallies, wanted, strict=True):
                    # A little to spare saves another pass for the last few paths.
                    if count > tally.paths:
                        self._sample(tally, min(1.02 * count, _GROWTH * tally.paths))
            elif (tally := self._unsettled()) is not None:
                if tally.paths * tally.steps >= max(_SETTLING_WORK, 4 * self._work(wanted)):
                    self._fail_unsettled(tally)
                self._sample(tally, 2 * tally.paths)
            else:
                self._bar.total = self._bar.n
                return self._estimate()

    def _stalls(self) -> bool:
        """Whether the finest pair is coupled little better than the one before, as under `CIR`."""
        if len(self._tallies) < FIRST_LEVELS:
            return True
        before, last = (tally.variance.max() for tally in self._tallies[-2:])
        return last > _STALLED * before

    def _two_levels_do_better(self, wanted: np.ndarray) -> bool:
        """Whether the third level would take most of the work, only to confirm that it is 0."""
        if self._set_aside or len(self._tallies) != FIRST_LEVELS or not self._stalls():
            return False
        third = self._tallies[-1]
        costly = (wanted[-1] - third.paths) * third.steps > self._work(wanted) / 2
        return costly and bool(np.all(np.abs(third.difference.mean) <= 4 * third.stderr))

    def _reduce_bias(self) -> None:
        """Add a level, unless the bias may be noise that is cheaper to average away."""
        finest = self._tallies[-1]
        noisy = finest.stderr.max() > _FINEST_STDERR / 2 * self._rmse
        if noisy and self._stalls() and self._bias(doubt=3).max() <= _BIAS * self._rmse:
            self._sample(finest, 1.25 * finest.paths)
        elif self._set_aside and len(self._tallies) < FIRST_LEVELS:
            self._tallies.append(self._set_aside)
        else:
            self._add_level()

    def _work(self, paths: Any = None) -> float:
        paths = [tally.paths for tally in self._tallies] if paths is None else paths
        return float(np.dot(np.asarray(paths, float), [tally.steps for tally in self._tallies]))

    def _allocation(self) -> np.ndarray:
        """The paths of each level that reach the standard error cheaply, for every entry."""
        steps, have = np.array([(tally.steps, tally.paths) for tally in self._tallies], float).T
        allowed = 1 - np.clip(self._bias() / self._rmse, _RESERVE, _BIAS) ** 2

        def for_variances_at(counts: np.ndarray) -> np.ndarray:
            variance = np.array([*map(Tally.variance_at, self._tallies, counts)]).T
            variance = variance / self._rmse / self._rmse
            scale = np.sqrt(variance * steps).sum(axis=1) / allowed
            paths = (np.sqrt(variance / steps) * scale[:, None]).max(axis=0)
            paths = np.maximum(paths, _LEAST_SHARE * self._work(paths) / steps)
            # The bias is read from the finest level, which must be sharp enough to show it.
            paths[-1] = max(paths[-1], variance[:, -1].max() / _FINEST_STDERR**2)
            return paths

        # The allowance for unseen events falls with the paths, so these solve an equation.
        counts = have
        for _ in range(10):
            counts = np.maximum(np.sqrt(counts * for_variances_at(counts)), have)
        return for_variances_at(counts)

    def _bias(self, doubt: float = 0) -> np.ndarray:
        """The finest level's bias, after taking `doubt` standard errors off each correction."""
        tallies = [tally for tally in self._tallies if tally.paths][-2:]
        if len(tallies) < 2:
            return np.full(math.prod(self._shape), math.inf)
        stderrs = np.array([tally.stderr for tally in tallies])
        means = np.abs([tally.difference.mean for tally in tallies])
        means, stderrs = np.maximum(means - doubt * stderrs, 0), stderrs * (not doubt)
        if tallies[0].coupled:
            seen = remaining_bias(means, stderrs)
        else:  # One correction, less the noise in its square, is continued with the ratio 1/2.
            seen = np.sqrt(np.maximum(means[1] ** 2 - stderrs[1] ** 2, 0))
        depth, deviation = tallies[1].depth, np.sqrt(self._tallies[0].fine.variance)
        if (ratio := min(self._hierarchy.drift_bias_ratio(depth), 0.99)) > 1 / 2:
            # A bias that falls so slowly can hide in the corrections' noise.
            seen = np.maximum(seen, (means[1] + stderrs[1]) * ratio / (1 - ratio))
        return seen + deviation * self._hierarchy.hidden_bias(depth)

    def _unsettled(self) -> Tally | None:
        """The level whose variance is most in doubt, if the standard error cannot be trusted."""
        variance = np.sum([tally.stderr**2 for tally in self._tallies], axis=0)
        # The variance of a constant is rounding noise, which need not settle.
        varies = np.sqrt(variance) >= 1e-6 * self._rmse
        if np.any(varies & (self._tallies[0].tail_index < 2)):
            return self._tallies[0]
        # The error of a few events already allows for more of them.
        many = np.array([tally.events >= 2 * FEW_EVENTS for tally in self._tallies])
        doubts = varies * many * np.array([t.variance_stderr / t.paths for t in self._tallies])
        # Among many entries some event is always rare, so all are held to the largest variance.
        if np.hypot.reduce(doubts).max() <= _SETTLED * variance.max():
            return None
        return self._tallies[int(doubts.max(axis=1).argmax())]

    def _add_level(self) -> None:
        depth = len(self._tallies)
        if (steps := self._hierarchy.steps(depth)) > _MOST_STEPS:
            self._fail(f"The bias is still too large at {steps // REFINEMENT:,} steps. Raise rmse.")
        if depth:
            deviation = math.sqrt(self._tallies[0].fine.variance.max()) + 1e-300
            self._hierarchy.choose_cutoff(depth, _BIAS / 2 * self._rmse / deviation)
        self._tallies.append(Tally(depth, steps, math.prod(self._shape), self._size))
        self._bar.set_postfix(steps=steps, refresh=False)
        self._sample(self._tallies[-1], PILOT_PATHS if depth else FEWEST_SETS * self._size)

    def _sample(self, tally: Tally, paths: float) -> None:
        """Bring a level up to this many paths. Batches have two sizes, so little is compiled."""
        large, sets = self._hierarchy.batch_sets, math.ceil((paths - tally.paths) / self._size)
        small = min(math.ceil(PILOT_PATHS / self._size), large)
        batches = [large] * (sets // large) + [small] * math.ceil(sets % large / small)
        work = self._work() + sum(batches) * self._size * tally.steps
        if (aside := self._set_aside) and aside not in self._tallies:
            work += aside.paths * aside.steps
        if work > self._budget:
            self._fail_budget(f"at least {work:.2g}")
        self._bar.total = max(self._bar.total or 0, work)
        level = self._hierarchy.level(tally.depth)
        for count in batches:
            ends = run_sets(level, np.asarray(tally.paths // self._size, np.int32), count)
            values = [self._values(one, tally.steps) for one in ends]
            if not tally.paths:
                size = level_event_size(
                    self._hierarchy.functional, ends[0], level.coupled, level.mesh
                )
                tally.event = np.asarray(size, float)
            with np.errstate(over="ignore", invalid="ignore"):
                tally.add(*values)
                if not np.isfinite(tally.difference.variance_stderr).all():
                    self._fail_unsettled(tally)
            self._bar.update(count * self._size * tally.steps)

    def _values(self, ends: Any, steps: int) -> np.ndarray:
        hierarchy, where = self._hierarchy, f"on the level of {steps:,} steps"
        values, ok = map(np.asarray, evaluate(hierarchy.functional, ends, hierarchy.mesh))
        if not ok.all():
            self._fail(
                f"The state stopped being finite {where}. Check sigma and the drift for NaN "
                "or fast growth, or raise min_steps." + hierarchy.other_causes
            )
        if not np.isfinite(values).all():
            self._fail(
                f"fn returned {values[~np.isfinite(values)][0]} {where}. It must be finite, "
                "never NaN, on every path: guard it with jnp.where or jnp.minimum."
            )
        return values

    def _check_within_reach(self, wanted: np.ndarray) -> None:
        first, dtype = self._tallies[0], self._hierarchy.timeline.grid.dtype
        if first.paths >= _HEAVY_PATHS and first.tail_index.min() < 2:
            self._fail_unsettled(first)
        work = self._work(np.maximum(wanted, [tally.paths for tally in self._tallies]))
        if not work <= self._budget:
            self._fail_budget(f"about {work:.2g}")
        if self._rmse < 16 * np.finfo(dtype).eps * np.abs(first.fine.mean).max():
            remedy = "Raise it, or work in float64."
            self._fail(f"rmse={self._rmse:.3g} is lost in the rounding of {dtype}. {remedy}")

    def _fail_budget(self, needed: str) -> NoReturn:
        started = all(tally.paths for tally in self._tallies)
        doubt = " The variance has not settled, and may be infinite."
        needs = f"rmse={self._rmse:.3g} needs {needed} path-steps"
        remedy = "Raise rmse or budget." + doubt * (started and self._unsettled() is not None)
        self._fail(f"{needs}, and the budget is {self._budget:.2g}. {remedy}")

    def _fail_unsettled(self, tally: Tally) -> NoReturn:
        self._fail(
            f"The variance does not settle: after {tally.paths:,} paths of {tally.steps:,} steps, "
            "a few of them still dominate it, and it may be infinite. Bound fn if the driver has "
            "heavy tails, or raise min_steps if coarse steps are unstable."
        )

    def _fail(self, message: str) -> NoReturn:
        with np.errstate(all="ignore"):
            estimate = self._estimate()
        partial = repr(Estimate(estimate.value, estimate.stderr, estimate.bias))
        raise AccuracyError(f"{message} The error's `estimate` is {partial}.", estimate)

    def _estimate(self) -> Estimate:
        tallies = [tally for tally in self._tallies if tally.paths]
        if not tallies:
            return Estimate(*np.multiply.outer([np.nan, np.inf, np.inf], np.ones(self._shape)))
        plan = self._hierarchy.as_plan(tuple(tally.paths for tally in tallies))
        rows = [[t.difference.mean, t.variance, t.fine.mean, t.fine.variance] for t in tallies]
        columns = np.swapaxes(rows, 0, 1).reshape(4, -1, *self._shape)
        levels = Levels(plan.steps, plan.paths, *columns, _shape=self._shape)
        stderr = np.hypot.reduce([tally.stderr for tally in tallies])
        numbers = np.array([columns[0].sum(axis=0).ravel(), stderr, self._bias()])
        return Estimate(*numbers.reshape(3, *self._shape), levels=levels, plan=plan)
