"""Choosing the levels and their sample sizes, after Giles's multilevel Monte Carlo."""

import math
from typing import Any, NoReturn

import numpy as np
from jax.typing import DTypeLike
from tqdm import tqdm

from .coupling import REFINEMENT
from .estimate import Estimate
from .levels import FEWEST_SETS, Levels, Plan
from .sampler import Sampler
from .tally import Tally

FIRST_LEVELS, PILOT_PATHS = 3, 2**11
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


def remaining_bias(means: np.ndarray, stderrs: np.ndarray) -> float:
    """The sum of the corrections past the last two, if they go on shrinking geometrically."""
    before, last = np.abs(means)
    # Where noise hides the ratio it is taken as 1/2, the slowest that Euler's scheme is known for.
    noise = 4 * np.sum(stderrs**2)
    ratio = (before * last + noise / 2) / max(before**2 + noise, 1e-300)
    ratio = min(max(ratio, 1 / REFINEMENT), 0.8)
    # The last correction alone may be small by chance, or where two biases cancel.
    return max(last, before / REFINEMENT) * ratio / (1 - ratio)


class Refinement:
    """One run of the adaptive loop. Each pass adds paths or a level, and both use up the budget."""

    def __init__(
        self, sampler: Sampler, rmse: float, budget: float, lanes: int, dtype: DTypeLike, bar: tqdm
    ):
        self._sampler, self._rmse, self._budget = sampler, rmse, budget
        self._lanes, self._dtype, self._bar = lanes, np.dtype(dtype), bar
        self._tallies: list[Tally] = []

    def run(self, first_steps: int) -> Estimate:
        for level in range(FIRST_LEVELS):
            self._add_level(first_steps * REFINEMENT**level)
        while True:
            wanted = self._allocation()
            paths = np.array([tally.paths for tally in self._tallies])
            self._check_within_reach(wanted)
            short = bool(np.any(wanted > paths))
            # A bias that is too large beyond doubt need not wait for the samples.
            if self._bias(doubt=2 * short) > _BIAS * self._rmse:
                self._add_level(self._tallies[-1].steps * REFINEMENT)
            elif short:
                self._bar.total = self._work(np.maximum(wanted, paths))
                for tally, count in zip(self._tallies, wanted, strict=True):
                    # A little to spare saves another pass for the last few paths.
                    if count > tally.paths:
                        self._sample(tally, min(1.02 * count, _GROWTH * tally.paths))
            elif (tally := self._unsettled()) is not None:
                self._check_settling(tally, wanted)
                self._sample(tally, 2 * tally.paths)
            else:
                self._bar.total = self._bar.n
                return self._estimate()

    def _work(self, paths: Any = None) -> float:
        paths = [tally.paths for tally in self._tallies] if paths is None else paths
        return float(np.dot(np.asarray(paths, float), [tally.steps for tally in self._tallies]))

    def _allocation(self) -> np.ndarray:
        """The paths of each level that reach the standard error with the least work."""
        steps = np.array([tally.steps for tally in self._tallies], float)
        variance = np.array([tally.variance for tally in self._tallies])
        variance = variance / self._rmse / self._rmse
        allowed = 1 - min(max(self._bias() / self._rmse, _RESERVE), _BIAS) ** 2
        paths = np.sqrt(variance / steps) * np.sum(np.sqrt(variance * steps)) / allowed
        paths = np.maximum(paths, _LEAST_SHARE * self._work(paths) / steps)
        # The bias is read from the finest level, which must be sharp enough to show it.
        paths[-1] = max(paths[-1], variance[-1] / _FINEST_STDERR**2)
        return paths

    def _bias(self, doubt: float = 0) -> float:
        """The finest level's bias, after taking `doubt` standard errors off each correction."""
        tallies = [tally for tally in self._tallies if tally.paths][-2:]
        if len(tallies) < 2 or not tallies[0].coupled:
            return math.inf
        stderrs = np.array([tally.stderr for tally in tallies])
        means = np.abs([tally.difference.mean for tally in tallies])
        seen = remaining_bias(np.maximum(means - doubt * stderrs, 0), stderrs * (not doubt))
        deviation = math.sqrt(self._tallies[0].fine.variance)
        return seen + deviation * self._sampler.hidden_bias(tallies[-1].steps)

    def _unsettled(self) -> Tally | None:
        """The level whose variance is most in doubt, if the standard error cannot be trusted."""
        variance = sum(tally.stderr**2 for tally in self._tallies)
        # The variance of a constant is rounding noise, which need not settle.
        if math.sqrt(variance) < 1e-6 * self._rmse:
            return None
        if self._tallies[0].tail_index < 2:
            return self._tallies[0]
        doubts = [tally.variance_stderr / tally.paths for tally in self._tallies]
        if math.hypot(*doubts) <= _SETTLED * variance:
            return None
        return self._tallies[int(np.argmax(doubts))]

    def _add_level(self, steps: int) -> None:
        if steps > _MOST_STEPS:
            self._fail(f"The bias is still too large at {steps // REFINEMENT:,} steps. Raise rmse.")
        self._tallies.append(Tally(steps, coupled=bool(self._tallies)))
        self._bar.set_postfix(steps=steps, refresh=False)
        tally = self._tallies[-1]
        self._sample(tally, PILOT_PATHS if tally.coupled else FEWEST_SETS * self._lanes)

    def _sample(self, tally: Tally, paths: float) -> None:
        """Bring a level up to this many paths."""
        first, stop = tally.paths // self._lanes, math.ceil(paths / self._lanes)
        work = self._work() + (stop - first) * self._lanes * tally.steps
        if work > self._budget:
            self._fail_budget(f"at least {work:.2g}")
        self._bar.total = max(self._bar.total or 0, work)
        for values, ok in self._sampler.rows(tally.steps, first, stop):
            where = f"on the level of {tally.steps:,} steps"
            if not ok.all():
                self._fail(
                    f"The state stopped being finite {where}. Check sigma and the drift for NaN "
                    "or fast growth, or raise min_steps." + self._sampler.other_causes
                )
            if not np.isfinite(values).all():
                self._fail(
                    f"fn returned {values[~np.isfinite(values)][0]} {where}. It must be finite, "
                    "never NaN, on every path: guard it with jnp.where or jnp.minimum."
                )
            with np.errstate(over="ignore", invalid="ignore"):
                tally.add(values[:, 0], values[:, 1])
                if not math.isfinite(tally.difference.variance_stderr):
                    self._fail_unsettled(tally)
            self._bar.update(values[:, 0].size * tally.steps)

    def _check_within_reach(self, wanted: np.ndarray) -> None:
        first = self._tallies[0]
        if first.paths >= _HEAVY_PATHS and first.tail_index < 2:
            self._fail_unsettled(first)
        work = self._work(np.maximum(wanted, [tally.paths for tally in self._tallies]))
        if not work <= self._budget:
            self._fail_budget(f"about {work:.2g}")
        if self._rmse < 16 * np.finfo(self._dtype).eps * abs(first.fine.mean):
            self._fail(
                f"rmse={self._rmse:.3g} is lost in the rounding of {self._dtype}. Raise it, or "
                "work in float64."
            )

    def _check_settling(self, tally: Tally, wanted: np.ndarray) -> None:
        if tally.paths * tally.steps >= max(_SETTLING_WORK, 4 * self._work(wanted)):
            self._fail_unsettled(tally)

    def _fail_budget(self, needed: str) -> NoReturn:
        started = all(tally.paths for tally in self._tallies)
        doubt = " The variance has not settled, and may be infinite."
        self._fail(
            f"rmse={self._rmse:.3g} needs {needed} path-steps, and the budget is "
            f"{self._budget:.2g}. Raise rmse or budget."
            + (doubt if started and self._unsettled() is not None else "")
        )

    def _fail_unsettled(self, tally: Tally) -> NoReturn:
        self._fail(
            f"The variance does not settle: after {tally.paths:,} paths of {tally.steps:,} steps, "
            "a few of them still dominate it, and it may be infinite. Bound fn if the driver has "
            "heavy tails, or raise min_steps if coarse steps are unstable."
        )

    def _fail(self, message: str) -> NoReturn:
        with np.errstate(all="ignore"):
            estimate = self._estimate()
        partial = repr(estimate).splitlines()[0]
        raise AccuracyError(f"{message} The error's `estimate` is {partial}.", estimate)

    def _estimate(self) -> Estimate:
        tallies = [tally for tally in self._tallies if tally.paths]
        if not tallies:
            return Estimate(*np.array([np.nan, np.inf, np.inf]))
        steps, paths = (tuple(getattr(t, name) for t in tallies) for name in ("steps", "paths"))
        columns = np.array(
            [[t.difference.mean, t.variance, t.fine.mean, t.fine.variance] for t in tallies]
        )
        levels = Levels(steps, paths, *columns.T)
        stderr = math.hypot(*(tally.stderr for tally in tallies))
        numbers = np.array([levels.mean.sum(), stderr, self._bias()])
        plan = Plan(steps, paths, self._lanes, self._sampler.one_cutoff)
        return Estimate(*numbers, levels=levels, plan=plan)
