"""Timing two sides in turn, after checking that they give the same answer."""

import statistics
import time

import jax
import numpy as np


def _seconds(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def assert_same_law(ours, theirs):
    """Two samples agree in mean, in variance and at two frequencies, within five errors."""
    ours, theirs = (np.asarray(sample, float) for sample in (ours, theirs))
    centre, scale = theirs.mean(), theirs.std()
    for statistic in (np.positive, np.square, np.cos, lambda z: np.sin(2 * z)):
        a, b = (statistic((sample - centre) / scale) for sample in (ours, theirs))
        stderr = np.sqrt(a.var() / a.size + b.var() / b.size)
        if abs(a.mean() - b.mean()) > 5 * stderr:
            raise AssertionError(f"The sides disagree: {a.mean()} and {b.mean()} ± {stderr}")


def compare(name, ours, theirs, *, work, rounds, target="", check=assert_same_law, slower=False):
    """Print a table row: the median times, and the median and range of the ratios.

    The ratio is their time over ours, or ours over theirs if `slower`.
    """
    check(ours(), theirs())
    times = [(_seconds(ours), _seconds(theirs)) for _ in range(rounds)]
    ratios = [a / b if slower else b / a for a, b in times]
    a, b = (1e9 * statistics.median(side) / work for side in zip(*times, strict=True))
    spread = f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
    print(f"| {name} | {a:.1f} | {b:.1f} | {spread} | {target} |", flush=True)


def heading(*columns):
    print(f"\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}", flush=True)
