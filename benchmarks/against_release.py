"""This checkout against release 0.2.0, measured in turn. Prints a Markdown table."""

import contextlib
import statistics
import subprocess
import tempfile
from pathlib import Path

import harness
import numpy as np
from fresh_process import FreshProcess

HERE, RELEASE_COMMIT = Path(__file__).resolve().parents[1], "3c67d54"

# A row names a method of `measurements.Repeated` and its arguments. One process a side runs all.
REPEATED = {
    "NIG, jit": ("nig", True),
    "NIG, eager": ("nig", False),
    "PerPath, jit": ("starts", True),
    "PerPath, eager": ("starts", False),
    "value alone, jit": ("value",),
    "value and gradient in sigma, jit": ("gradient", "sigma"),
    "value and gradient in the driver, jit": ("gradient", "driver"),
    "Hawkes's value alone, jit": ("hawkes_value",),
    "value and gradient in Hawkes's parameters, jit": ("hawkes_gradient",),
    "a Neural sigma of width 16, 8,192 paths, jit": ("neural", 16),
    "a Neural sigma of width 64, 8,192 paths, jit": ("neural", 64),
    "100 assets, 4,096 paths, eager": ("assets", 100),
    'backend("xla"), Merton, jit': ("xla", "Merton"),
    'backend("xla"), Hawkes, jit': ("xla", "Hawkes"),
    "vmap over keys, jit": ("own_vmap",),
    "one path of a million steps, jit": ("long_path",),
    "fixed cost: a repeated small call, eager": ("small_call",),
}
# For each gradient, the value that it is measured against.
VALUES = {"gradient": "value", "hawkes_gradient": "hawkes_value"}

# The same for `measurements.Once`. Each group needs a process that has done nothing else.
ONCE = [
    {"peak memory, gradient over a million paths of 1,000 steps": ("memory",)},
    {
        "first call, eager": ("first_call",),
        "the same text in a new lambda": ("same_text",),
        "a new sigma": ("new_sigma",),
        "new steps": ("new_steps",),
        "new paths": ("new_paths",),
    },
    {"first gradient in the measure": ("first_gradient",)},
    {"5 Jumps terms, first call": ("many_terms", 5)},
    {"20 Jumps terms, first call": ("many_terms", 20)},
    {"scaling of a value, ten times the paths": ("scaling", False, 10, 1)},
    {"scaling of a value, ten times the steps": ("scaling", False, 1, 10)},
    {"scaling of a gradient, ten times the paths": ("scaling", True, 10, 1)},
    {"scaling of a gradient, ten times the steps": ("scaling", True, 1, 10)},
]


@contextlib.contextmanager
def unpacked_release():
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", HERE, "archive", RELEASE_COMMIT, "jaxlevy"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


@contextlib.contextmanager
def both_sides(options):
    with (
        FreshProcess(HERE, options.shrink, is_release=False) as ours,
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
    elif method in (*VALUES, *VALUES.values()):
        noise = 0.1 * np.sqrt(shrink) * np.max(np.abs(release))
        np.testing.assert_allclose(ours, release, rtol=0, atol=noise, equal_nan=False)
    else:
        harness.assert_same_law(ours, release)


def run_repeated(name, sides, options):
    def ask(action, *measurement):
        return np.array([side.ask(action, *measurement) for side in sides])

    method, *arguments = REPEATED[name]
    check(method, *ask("result", method, *arguments), options.shrink)
    if method in VALUES:
        ask("result", VALUES[method])  # Compiles it, if its own row was left out.
    times, multiples = [], []
    for _ in range(options.rounds):
        times.append(ask("milliseconds", method, *arguments))
        if method in VALUES:
            multiples.append(times[-1] / ask("milliseconds", VALUES[method]))
    report(name, "ms", times)
    if multiples:
        report(name, "times the value", multiples)


def run_once(rows, options):
    figures = {}
    for _ in range(options.fresh_rounds):
        with both_sides(options) as sides:
            for name, measurement in rows.items():
                ours, release = (side.ask("once", *measurement) for side in sides)
                for unit in ours:
                    figures.setdefault((name, unit), []).append((ours[unit], release[unit]))
    for (name, unit), rounds in figures.items():
        report(name, unit, rounds)


def run(names, options):
    if repeated := [name for name in names if name in REPEATED]:
        with both_sides(options) as sides:
            for name in repeated:
                run_repeated(name, sides, options)
    for group in ONCE:
        if rows := {name: measurement for name, measurement in group.items() if name in names}:
            run_once(rows, options)


def main():
    parser = harness.parser(__doc__, rounds=5)
    parser.add_argument(
        "release", type=Path, nargs="?", help="a checkout of the release; by default it is from git"
    )
    parser.add_argument(
        "--fresh-rounds",
        type=harness.count,
        default=1,
        help="processes a side for each row that a process can measure only once",
    )
    options = parser.parse_args()
    if options.release and not (options.release / "jaxlevy").is_dir():
        parser.error(f"{options.release} is not a checkout: it has no folder jaxlevy")
    names = harness.select([*REPEATED, *(name for group in ONCE for name in group)], options.only)

    print(f"{harness.machine()}. A ratio below 1 is a gain on the release.")
    harness.heading("work", "unit", "this checkout", "release", "ratio")
    with contextlib.ExitStack() as stack:
        options.release = options.release or stack.enter_context(unpacked_release())
        run(names, options)


if __name__ == "__main__":
    main()
