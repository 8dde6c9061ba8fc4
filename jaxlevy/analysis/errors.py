"""Section 5 of the paper: the strong error of a scheme, and its two parts."""

from typing import NamedTuple

from jaxtyping import PRNGKeyArray

from .._core.arrays import Real, as_count
from ..estimation.estimate import Estimate
from ..noise.base import AbstractScheme
from ..terms.sde import SDE
from .coupling import PathCoupling, as_cutoff_scheme, largest_gap


class ErrorTerms(NamedTuple):
    """Means of the largest squared gap between two paths, over the times of the steps.

    Attributes:
        euler: Proposition 6: the solution against Euler steps with the true increments.
        small_jumps: Lemma 9: those Euler steps against the scheme.
        total: Theorem 1: the solution against the scheme.
    """

    euler: Estimate
    small_jumps: Estimate
    total: Estimate


def strong_error(
    sde: SDE,
    x0: Real,
    t1: Real,
    *,
    steps: int,
    scheme: AbstractScheme | None = None,
    paths: int,
    key: PRNGKeyArray,
) -> Estimate:
    """What replacing the small jumps costs: `E sup abs(X^n - X^{n,ε})**2` of Lemma 9.

    Both paths take the same Euler steps, one with the true increments and one with the scheme's,
    coupled as in `coupled_increments`. `error_terms` adds the error of the steps themselves.

    Args:
        sde: The equation. Its driver needs a finite variance.
        x0: The state at time 0.
        t1: The end time.
        steps: The number of equal steps: the paper's `n * t1`.
        scheme: `GaussianSmallJumps`, the default, or `DropSmallJumps`.
        paths: The number of pairs of paths.
        key: A JAX random key.

    Returns:
        The error, with its standard error.
    """
    scheme, paths = as_cutoff_scheme(scheme), as_count(paths, "paths", 2)
    coupling = PathCoupling(sde, x0, scheme, t1, steps, 1, paths, key)
    return coupling.mean([largest_gap(*pair) for pair in coupling.solutions()])


def error_terms(
    sde: SDE,
    x0: Real,
    t1: Real,
    *,
    steps: int,
    scheme: AbstractScheme | None = None,
    paths: int,
    key: PRNGKeyArray,
    refine: int = 16,
) -> ErrorTerms:
    """The Euler error, the small-jump error and the two together, on shared noise.

    Args:
        sde: The equation. Its driver needs a finite variance.
        x0: The state at time 0.
        t1: The end time.
        steps: The number of equal steps.
        scheme: `GaussianSmallJumps`, the default, or `DropSmallJumps`.
        paths: The number of paths of each kind.
        key: A JAX random key.
        refine: Euler steps on a grid this many times finer stand for the solution, so `euler`
            falls short by about one part in `refine`.

    Returns:
        The three errors, each with its standard error.
    """
    paths, refine = as_count(paths, "paths", 2), as_count(refine, "refine", 2)
    coupling = PathCoupling(sde, x0, as_cutoff_scheme(scheme), t1, steps, refine, paths, key)
    gaps = []
    for pair in coupling.chunks():
        solution = coupling.solve(pair[0])[:, ::refine]
        sums = (dz.reshape(len(dz), -1, refine, *dz.shape[2:]).sum(axis=2) for dz in pair)
        euler, approximate = map(coupling.solve, sums)
        compared = (solution, euler), (euler, approximate), (solution, approximate)
        gaps.append([largest_gap(*two) for two in compared])
    return ErrorTerms(*map(coupling.mean, zip(*gaps, strict=True)))
