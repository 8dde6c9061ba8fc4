"""What the benchmarks share: options, a clock, a check of two laws and Markdown tables."""

import argparse
import os
import platform
import re
import statistics
import time
from pathlib import Path

import jax
import numpy as np


def parser(description, rounds):
    parser = argparse.ArgumentParser(description=description)
    add = parser.add_argument
    add("--only", nargs="+", metavar="SUBSTRING", help="run the rows whose names hold one of these")
    add("--rounds", type=count, default=rounds, help="alternating runs of each side")
    add("--shrink", type=count, default=1, help="divide the work by this, to try the script out")
    return parser


def count(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, got {text}")
    return int(text)


def select(names, only):
    """The names that hold one of the substrings `only`, in any case; or all, if it is `None`."""
    if only is None:
        return list(names)
    for part in only:
        if not any(part.lower() in name.lower() for name in names):
            raise SystemExit("\n  ".join([f"No row's name holds {part!r}. The rows are:", *names]))
    return [name for name in names if any(part.lower() in name.lower() for part in only)]


def machine():
    """The processor, its widest vector instructions, the cores that may be used, and JAX."""
    file = Path("/proc/cpuinfo")
    text = file.read_text() if file.exists() else ""
    names = re.findall(r"model name\s*: (.*)", text) or [platform.processor() or platform.machine()]
    widths = [name for flag, name in (("avx512f", "AVX-512"), ("avx2", "AVX2")) if flag in text]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ", ".join([names[0], *widths[:1], f"{cores} cores", f"JAX {jax.__version__}"])


def seconds(function, clock=time.perf_counter):
    start = clock()
    jax.block_until_ready(function())
    return clock() - start


def assert_same_law(ours, theirs):
    """Two samples agree in mean, in variance and at two frequencies, within five errors.

    A row is a path. Several columns are compared one by one, and by their sum for their dependence.
    """
    ours, theirs = (np.asarray(side, float).reshape(len(side), -1) for side in (ours, theirs))
    centre, scale = theirs.mean(axis=0), theirs.std(axis=0)

    def standardise(sample):
        columns = (sample - centre) / scale
        return np.column_stack([columns, columns.sum(axis=1) / np.sqrt(len(scale))])

    ours, theirs = standardise(ours), standardise(theirs)
    for statistic in (np.positive, np.square, np.cos, lambda z: np.sin(2 * z)):
        a, b = statistic(ours), statistic(theirs)
        stderr = np.sqrt(a.var(axis=0) / len(a) + b.var(axis=0) / len(b))
        errors = np.max(abs(a.mean(axis=0) - b.mean(axis=0)) / stderr)
        if not errors <= 5:  # A NaN fails too.
            raise AssertionError(f"The sides disagree, by {errors:.1f} standard errors.")


def spread(ratios):
    """The median, and the range if there is one."""
    median = f"{statistics.median(ratios):.2f}"
    return median if len(ratios) == 1 else f"{median} ({min(ratios):.2f} to {max(ratios):.2f})"


def heading(*columns):
    print(f"\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}", flush=True)


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)
