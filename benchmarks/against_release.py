"""This checkout against one of release 0.1.0, measured in turn. Prints a Markdown table."""

import contextlib
import statistics
from pathlib import Path

import harness
import jax
import numpy as np
from fresh_process import FreshProcess

# A row names a method of `measurements.Repeated` and its arguments. One process a side runs all.
REPEATED = {
    "NIG, jit": ("nig", True),
    "NIG, eager": ("nig", False),
    "PerPath against vmap over starts, jit": ("starts", True),
    "PerPath against vmap over starts, eager": ("starts", False),
    "value alone, jit": ("value",),
    "value and gradient in sigma, jit": ("gradient", "sigma"),
    "value and gradient in the driver, jit": ("gradient", "driver"),
    "vmap over keys, jit": ("own_vmap",),
    "one path of a million steps, jit": ("long_path",),
    "a repeated small call, eager": ("small_call",),
}

# Methods of `measurements.Once`. Each group needs a process that has done nothing else.
ONCE = [
    {"peak memory, gradient over a million paths of 1,000 steps": "memory"},
    {
        "first call, eager": "first_call",
        "the same text in a new lambda": "same_text",
        "a new sigma": "new_sigma",
        "new steps": "new_steps",
        "new paths": "new_paths",
    },
    {"first gradient in the measure": "first_gradient"},
]


@contextlib.contextmanager
def both_sides(options):
    here = Path(__file__).resolve().parents[1]
    with (
        FreshProcess(here, options.shrink, is_release=False) as ours,
        FreshProcess(options.release.resolve(), options.shrink, is_release=True) as release,
    ):
        yield ours, release


def report(name, unit, rounds):
    """Print a row from `rounds`, which holds this checkout's figure and the release's for each."""
    medians = (f"{statistics.median(side):.3g}" for side in zip(*rounds, strict=True))
    ratios = [ours / release for ours, release in rounds if release]
    harness.row(name, unit, *medians, harness.spread(ratios) if ratios else "")


def check(method, ours, release, shrink):
    """The two versions may draw different digits, so they agree only as samples do."""
    if method == "long_path":
        assert np.isfinite([ours, release]).all()
    elif method in ("value", "gradient"):
        noise = 0.1 * np.sqrt(shrink) * np.max(np.abs(release))
        np.testing.assert_allclose(ours, release, rtol=0, atol=noise, equal_nan=False)
    else:
        harness.assert_same_law(ours, release)


def run_repeated(name, sides, options):
    def ask(action, *measurement):
        return np.array([side.ask(action, *measurement) for side in sides])

    method, *arguments = REPEATED[name]
    check(method, *ask("result", method, *arguments), options.shrink)
    if method == "gradient":
        ask("result", "value")  # Compiles it, if its own row was left out.
    times, multiples = [], []
    for _ in range(options.rounds):
        times.append(ask("milliseconds", method, *arguments))
        if method == "gradient":
            multiples.append(times[-1] / ask("milliseconds", "value"))
    report(name, "ms", times)
    if multiples:
        report(name, "times the value", multiples)


def run_once(rows, options):
    figures = {}
    for _ in range(options.fresh_rounds):
        with both_sides(options) as sides:
            for name, method in rows.items():
                ours, release = (side.ask("once", method) for side in sides)
                for unit in ours:
                    figures.setdefault((name, unit), []).append((ours[unit], release[unit]))
    for (name, unit), rounds in figures.items():
        report(name, unit, rounds)


def main():
    parser = harness.parser(__doc__, rounds=5)
    parser.add_argument("release", type=Path, help="the path of a checkout of the release")
    parser.add_argument(
        "--fresh-rounds",
        type=harness.count,
        default=1,
        help="processes a side for each row that a process can measure only once",
    )
    options = parser.parse_args()
    if not (options.release / "jaxlevy").is_dir():
        parser.error(f"{options.release} is not a checkout: it has no folder jaxlevy")
    names = harness.select([*REPEATED, *(name for group in ONCE for name in group)], options.only)

    print(f"JAX {jax.__version__}. A ratio below 1 is a gain on the release.")
    harness.heading("work", "unit", "this checkout", "release", "ratio")
    if repeated := [name for name in names if name in REPEATED]:
        with both_sides(options) as sides:
            for name in repeated:
                run_repeated(name, sides, options)
    for group in ONCE:
        if rows := {name: method for name, method in group.items() if name in names}:
            run_once(rows, options)


if __name__ == "__main__":
    main()
