"""Measures that are given by nothing but their density.

A built-in family knows where its mass lies, and gives the shared code cells that follow it. For a
formula of the user's, a search has to find them. `search` runs its steps:

1. `scan` evaluates the formula at very many sizes, and wherever its own numbers suggest a peak.
2. `ends` finds the sizes past which the formula gives out, and continues it there by power laws.
3. `cells` moves the cells' edges to where the density varies, and cuts it into branches at valleys.
4. `search` itself reads how fast each tail falls, which bounds the exponential moments.
5. `faults` checks the formula, and the cells against the scan.

The search has no derivative. `measure` then evaluates the formula on the cells, which has one.

Throughout, arrays have one row for each side of 0, the negative one first, and `x = log(abs(z))`.
"""

from .measure import AbstractDensity, Density

__all__ = ["AbstractDensity", "Density"]
