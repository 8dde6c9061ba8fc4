"""Section 2.4 of the paper: Theorem 1's bound, the cost, and the cheapest way to a level of it."""

from typing import NamedTuple

import jax
import numpy as np

from .._core.arrays import Real, as_count, as_scalar, cast, common_dtype
from ..measures.base import AbstractMeasure
from .inputs import as_measure, as_number, require_concrete, second_and_fourth

_CUTOFFS_AT_ONCE = 64
_ROUNDS = 24


class Plan(NamedTuple):
    """The cheapest steps and cutoff for a level of `error_bound`.

    Attributes:
        steps: The number of steps to `t1`.
        cutoff: The paper's ε.
        bound: `error_bound` there. It is not an absolute error.
        cost: `cost` there.
    """

    steps: int
    cutoff: float
    bound: float
    cost: float


def _as_cutoff(cutoff: Real) -> float:
    require_concrete(cutoff)
    # Rounded as a scheme rounds it, so that an atom at the cutoff falls on the same side.
    return as_number(as_scalar(cutoff, "cutoff"), "cutoff")


def _small_jump_term(measure: AbstractMeasure, cutoff: Real, drop: bool) -> np.ndarray:
    with jax.enable_x64(True):
        wide = cast(measure, np.float64)
        term = wide.small_moment(2, cutoff) if drop else wide.moment_ratio(cutoff)
        return np.asarray(term)


def _tail_mass(measure: AbstractMeasure, cutoff: Real) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(cast(measure, np.float64).tail_mass(cutoff))


def error_bound(
    measure: AbstractMeasure, t1: Real, *, steps: int, cutoff: Real, drop: bool = False
) -> float:
    """Theorem 1's `1/n + n δ_ε`, with `n = steps / t1`.

    The mean squared error is at most an unknown constant times this. It compares two choices on
    one equation, and is not an absolute error: `error_terms` measures that.

    Args:
        measure: The Lévy measure, with a finite variance.
        t1: The end time.
        steps: The number of equal steps from 0 to `t1`.
        cutoff: The paper's ε.
        drop: Whether the small jumps are dropped, which makes the bound `1/n + m_{2,ε}`.

    Returns:
        The bound, without its constant.
    """
    n, cutoff = as_count(steps, "steps") / as_number(t1, "t1", positive=True), _as_cutoff(cutoff)
    second_and_fourth(as_measure(measure))
    return 1 / n + (1 if drop else n) * float(_small_jump_term(measure, cutoff, drop))


def cost(measure: AbstractMeasure, t1: Real, *, steps: int, cutoff: Real) -> float:
    """The work of one path under either scheme.

    Args:
        measure: The Lévy measure.
        t1: The end time.
        steps: The number of equal steps from 0 to `t1`.
        cutoff: The size above which jumps are drawn one by one.

    Returns:
        The steps plus the expected large jumps: `steps + t1 * measure.tail_mass(cutoff)`.
    """
    steps, t1, cutoff = as_count(steps, "steps"), as_number(t1, "t1"), _as_cutoff(cutoff)
    return steps + (t1 * float(_tail_mass(as_measure(measure), cutoff)) if t1 else 0.0)


def plan(measure: AbstractMeasure, t1: Real, *, level: Real, drop: bool = False) -> Plan:
    """The steps and the cutoff with the least `cost` whose `error_bound` is at most `level`.

    Args:
        measure: The Lévy measure, with a finite variance.
        t1: The end time.
        level: A level of the bound, which is not an absolute error.
        drop: Whether to plan for `DropSmallJumps` instead of `GaussianSmallJumps`.

    Returns:
        The steps and the cutoff, with their bound and their cost.
    """
    t1, level = as_number(t1, "t1", positive=True), as_number(level, "level", positive=True)
    second_and_fourth(as_measure(measure))
    dtype = common_dtype(measure)

    def evaluate(cutoffs: np.ndarray) -> np.ndarray:
        """Rows: the cutoff, the fewest steps that reach the level, the bound, the large jumps."""
        cutoffs = cutoffs.astype(dtype).astype(np.float64)
        term = _small_jump_term(measure, cutoffs, drop)
        with np.errstate(all="ignore"):
            least = 1 / (level - term) if drop else 2 / (level + np.sqrt(level**2 - 4 * term))
            steps = np.ceil(t1 * least)
            bound = t1 / steps + (1 if drop else steps / t1) * term
            steps = np.where((least > 0) & (bound <= level * (1 + 1e-12)), steps, np.inf)
        return np.stack([cutoffs, steps, bound, t1 * _tail_mass(measure, cutoffs)])

    table = evaluate(np.geomspace(1e-30, 1e30, _CUTOFFS_AT_ONCE + 1)[:-1])
    for _ in range(_ROUNDS):
        # Steps rise with the cutoff and jumps fall, which bounds the cost between two cutoffs.
        # Atoms give the cost many local minima, so all the most promising gaps are halved.
        cutoffs, steps, _, jumps = table
        gaps = np.resize(np.argsort(steps[:-1] + jumps[1:], kind="stable"), _CUTOFFS_AT_ONCE)
        table = np.hstack([table, evaluate(np.sqrt(cutoffs[gaps] * cutoffs[gaps + 1]))])
        table = table[:, np.unique(table[0], return_index=True)[1]]
    cutoff, steps, bound, jumps = table[:, np.argmin(table[1] + table[3])].tolist()
    if not steps + jumps < np.inf:
        raise ValueError(f"No cutoff above 1e-30 brings the bound to {level:.7g}. Raise level.")
    return Plan(int(steps), cutoff, bound, steps + jumps)
