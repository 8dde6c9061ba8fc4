"""Time `expectation` against the best single level at the same RMSE, compilation included.

The problem is E X_1**2 for dX = (0.5 + 1 / (1 + X**2)) dZ from 0. An untimed pilot measures the
bias and the variance. From them the single level gets, free of charge, the fewest steps and paths
that meet the RMSE, and the faster scheme. The RMSE is the one at which it takes `--seconds`.
"""

import argparse
import math
import time

import jax
import numpy as np

import jaxlevy as jl

TARGET = 5
BATCH = 2**15
MEASURES = {
    "merton": lambda: jl.Merton(5.0, -0.1, 0.15),
    "nig": lambda: jl.NIG(15.0, -5.0, 0.5),
    "cgmy": lambda: jl.CGMY(0.05, 5.0, 5.0, 1.5),
}


def sigma(t, x):
    return 0.5 + 1 / (1 + x**2)


def final(path):
    return path.final


def square(path):
    return path.final**2


def single_level(sde, scheme, steps, paths, key):
    """The mean and its standard error, from batches that share one compiled program."""
    samples, batches = np.zeros(2), math.ceil(paths / BATCH)
    size = math.ceil(paths / batches)
    for batch_key in jax.random.split(key, batches):
        solution = jl.simulate(sde, 0.0, 1.0, steps=steps, paths=size, key=batch_key, scheme=scheme)
        values = np.asarray(solution.final, np.float64) ** 2
        samples += values.mean(), np.mean(values**2)
    mean, second = samples / batches
    return jl.Estimate(mean, math.sqrt((second - mean**2) / (batches * size)))


def timed(function, *args, **kwargs):
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - wall, time.process_time() - cpu


def seconds_per_step(sde, scheme, key):
    runs = [timed(single_level, sde, scheme, 1024, BATCH, key)[1] for _ in range(3)]
    return min(runs) / (1024 * BATCH)


def observed_rmse(runs, rmse=8e-3):
    """On dX = X dZ with a drift of 1, where E X_1 = e."""
    for name, measure in MEASURES.items():
        sde = jl.SDE(jl.Affine(0.0, 1.0), jl.LevyProcess(measure(), drift=1.0))
        values = [
            jl.expectation(final, sde, 1, 1, rmse=rmse, key=key, progress=False)
            for key in jax.random.split(jax.random.key(0), runs)
        ]
        errors = np.array([estimate.value for estimate in values]) - math.e
        ratio = np.sqrt(np.mean(errors**2)) / rmse
        print(f"{name}: observed RMSE {ratio:.2f} times {rmse}, over {runs} runs")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, help="instead, measure the RMSE over this many runs")
    parser.add_argument("--measure", choices=MEASURES, default="merton")
    parser.add_argument("--seconds", type=float, default=60, help="the single level's time")
    parser.add_argument("--quick", action="store_true", help="check the script, with 2 seconds")
    arguments = parser.parse_args()
    if arguments.runs:
        return observed_rmse(arguments.runs)
    seconds = 2 if arguments.quick else arguments.seconds
    sde = jl.SDE(sigma, jl.LevyProcess(MEASURES[arguments.measure](), volatility=0.5))
    keys = jax.random.split(jax.random.key(0), 4)

    pilot_rmse = 2e-3 if arguments.quick else 5e-4
    levels = jl.expectation(square, sde, 0, 1, rmse=pilot_rmse, key=keys[0], progress=False).levels
    # With a bias of c / steps, a level's correction is 3 c / steps.
    shape = 3 / np.array(levels.steps[1:])
    weights = np.array(levels.paths[1:]) / levels.variance[1:]
    bias = abs(np.sum(weights * shape * levels.mean[1:]) / np.sum(weights * shape**2))
    variance = np.average(levels.fine_variance[1:], weights=levels.paths[1:])
    schemes = [jl.GaussianSmallJumps(), jl.TabulatedIncrements()]
    speeds = [seconds_per_step(sde, scheme, keys[1]) for scheme in schemes]
    scheme, speed = schemes[int(np.argmin(speeds))], min(speeds)
    # Steps times paths is least when the squared bias is a third of the squared error.
    rmse = (math.sqrt(3) * bias * 1.5 * variance * speed / seconds) ** (1 / 3)
    steps, paths = math.ceil(math.sqrt(3) * bias / rmse), math.ceil(1.5 * variance / rmse**2)
    print(f"JAX {jax.__version__}, {arguments.measure}, rmse {rmse:.2e}")
    print(f"bias {bias:.3f} / steps, variance {variance:.3f}")
    print(f"{type(scheme).__name__}: {speed * 1e9:.1f} ns a path-step")

    jax.clear_caches()
    single, single_wall, single_cpu = timed(single_level, sde, scheme, steps, paths, keys[2])
    print(f"\nsingle level, {paths:,} paths of {steps:,} steps: {single}")
    jax.clear_caches()
    options = dict(rmse=rmse, key=keys[3], progress=False)
    multi, wall, cpu = timed(jl.expectation, square, sde, 0.0, 1.0, **options)
    print(f"\nmultilevel: {multi}")
    _, warm_wall, warm_cpu = timed(jl.expectation, square, sde, 0.0, 1.0, **options)

    print(f"\nsingle level         {single_wall:6.1f} s  ({single_cpu:.1f} CPU-s)")
    print(f"multilevel           {wall:6.1f} s  ({cpu:.1f} CPU-s)")
    print(f"multilevel, compiled {warm_wall:6.1f} s  ({warm_cpu:.1f} CPU-s)")
    note = "at 60 s, not in a quick run" if arguments.quick else "at 60 s"
    print(f"ratio, compilation included: {single_wall / wall:.1f} (target {TARGET} {note})")
    if abs(single.value - multi.value) > 6 * rmse:
        raise SystemExit("The two estimates disagree.")


if __name__ == "__main__":
    main()
