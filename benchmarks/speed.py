"""Speed against Numba, Diffrax and stochastic-rs in the same run. Prints a Markdown table."""

import argparse
import os
import statistics
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import harness
import jax
import jax.numpy as jnp
import models
import numba_loops
import numpy as np
import parameters as p
import peers

import jaxlevy as jl


def assert_same_law_in(view):
    return lambda ours, theirs: harness.assert_same_law(view(ours), view(theirs))


class Race(NamedTuple):
    """Two calls that sample one law, and the path-steps that each takes."""

    ours: Callable
    theirs: Callable
    work: int
    their_work: int | None = None
    check: Callable = harness.assert_same_law


def keyed(function, jit):
    """A call of `function(key)`. Under `jit`, everything but the key is constant."""
    return partial(jax.jit(function) if jit else function, jax.random.key(0))


def simulation(sde, paths, *, jit=False, x0=p.START, steps=p.STEPS, read=None, **options):
    read = read or attrgetter("final")

    def run(key):
        return read(jl.simulate(sde, x0, 1.0, steps=steps, paths=paths, key=key, **options))

    return keyed(run, jit)


def merton(paths, steps=p.STEPS, **options):
    ours = simulation(jl.SDE(p.sigma, models.merton()), paths, steps=steps, **options)
    return Race(ours, partial(numba_loops.merton, paths, steps), paths * steps)


def merton_on_mesh(paths):
    return merton(paths, jit=True, mesh=jax.make_mesh((numba_loops.THREADS,), ("paths",)))


def cgmy(paths, *, jit, tabulated=False):
    scheme = jl.TabulatedIncrements() if tabulated else jl.GaussianSmallJumps(p.CUTOFF)
    ours = simulation(jl.SDE(p.sigma, models.cgmy()), paths, jit=jit, scheme=scheme)
    # The loop is slow, and its time is proportional to the paths, so a quarter of them will do.
    fewer = paths // 4
    return Race(ours, partial(numba_loops.cgmy, fewer, p.STEPS), paths * p.STEPS, fewer * p.STEPS)


def tracked(paths):
    def read(solution):
        return solution.final, solution.tracked["high"]

    sde = jl.SDE(p.sigma, models.merton(), p.drift)
    ours = simulation(sde, paths, track={"high": jl.Maximum()}, read=read)
    theirs = partial(numba_loops.tracked, paths, p.STEPS)
    return Race(ours, theirs, paths * p.STEPS, check=assert_same_law_in(np.column_stack))


def coefficient(sigma, loop, paths):
    ours = simulation(jl.SDE(sigma, models.merton()), paths)
    return Race(ours, partial(loop, paths, p.STEPS), paths * p.STEPS)


def power(paths):
    return coefficient(jl.Power(p.POWER_SCALE, p.POWER_EXPONENT), numba_loops.power, paths)


def spline(paths):
    return coefficient(jl.Spline(p.KNOTS, p.SPLINE_VALUES), numba_loops.spline, paths)


def surface(paths):
    return coefficient(jl.Surface(p.TIMES, p.KNOTS, p.SURFACE_VALUES), numba_loops.surface, paths)


def bates(paths):
    ours = simulation(models.bates(), paths, x0=jnp.array([0.0, p.BATES_VARIANCE.mean]))
    return Race(ours, partial(numba_loops.bates, paths, p.STEPS), paths * p.STEPS)


def bates_by_terms(paths):
    ours = simulation(models.bates_by_terms(), paths, x0=jnp.array([0.0, p.BATES_VARIANCE.mean]))
    theirs = partial(numba_loops.bates_quadratic_exponential, paths, p.STEPS)
    return Race(ours, theirs, paths * p.STEPS)


def hawkes_final(parameters, paths):
    sde, x0 = models.hawkes(*parameters), jnp.array([0.0, parameters[0]])
    key = jax.random.key(0)
    return jl.simulate(sde, x0, p.HAWKES_HORIZON, steps=p.STEPS, paths=paths, key=key).final


def hawkes(paths):
    ours = partial(hawkes_final, p.HAWKES, paths)
    return Race(ours, partial(numba_loops.hawkes, paths, p.STEPS), paths * p.STEPS)


def hawkes_gradient(paths, jit):
    def mean_count(parameters):
        return hawkes_final(parameters, paths)[:, 0].mean()

    def check(value_and_gradient, value):
        np.testing.assert_allclose(value_and_gradient[0], value, rtol=0.1)

    sides = jax.value_and_grad(mean_count), mean_count
    ours, theirs = (partial(jax.jit(f) if jit else f, jnp.array(p.HAWKES)) for f in sides)
    return Race(ours, theirs, paths * p.STEPS, check=check)


def sir(paths):
    """The rates change only at jumps, so one step is exact."""
    sde, x0 = models.sir(), jnp.array(p.SIR_START)

    def run(key):
        return jl.simulate(sde, x0, p.SIR_HORIZON, steps=1, paths=paths, key=key).final

    return Race(keyed(run, jit=False), partial(numba_loops.sir, paths), paths)


def assets(paths, count):
    ours = simulation(models.assets(count), paths, x0=jnp.full(count, p.START))
    return Race(ours, partial(numba_loops.assets, paths, p.STEPS, count), paths * p.STEPS)


def saved(paths):
    sde = jl.SDE(p.sigma, models.merton())
    ours = simulation(sde, paths, save_at="steps", read=attrgetter("xs"))
    quarters = assert_same_law_in(lambda xs: np.asarray(xs)[:, p.STEPS // 4 :: p.STEPS // 4])
    return Race(ours, partial(numba_loops.saved, paths, p.STEPS), paths * p.STEPS, check=quarters)


def no_jumps(paths, *, jit):
    volatility = p.MERTON.volatility
    ours = simulation(jl.SDE(p.sigma, jl.LevyProcess(volatility=volatility)), paths, jit=jit)
    theirs = partial(peers.diffrax_final, paths=paths, steps=p.STEPS, volatility=volatility)
    return Race(ours, keyed(theirs, jit=True), paths * p.STEPS)


def driver_alone(paths, family, tabulated=False):
    driver = {"vg": models.variance_gamma, "nig": models.nig}[family]()
    scheme = jl.TabulatedIncrements() if tabulated else None

    def draw(key):
        return jl.increments(driver, 1.0, steps=p.STEPS, paths=paths, key=key, scheme=scheme)

    def check(increments, their_paths):
        harness.assert_same_law(np.asarray(increments).sum(axis=1), their_paths[:, -1])

    theirs = partial(peers.stochastic_rs_paths, family, paths, p.STEPS)
    return Race(keyed(draw, jit=True), theirs, paths * p.STEPS, check=check)


class Row(NamedTuple):
    """`build(paths)` gives the race. Nothing is built for a row that is not asked for."""

    build: Callable[[int], Race]
    paths: int = p.PATHS
    float64: bool = False
    devices: int = 1


ROWS = {
    "Merton, jit / Numba": Row(partial(merton, jit=True)),
    "Merton, eager / Numba": Row(merton),
    "Merton, jit with a mesh / Numba": Row(merton_on_mesh, devices=numba_loops.THREADS),
    "Merton, float64, jit / Numba": Row(partial(merton, jit=True), float64=True),
    "Merton, float64, eager / Numba": Row(merton, float64=True),
    "CGMY, cutoff 1/256, jit / Numba": Row(partial(cgmy, jit=True)),
    "CGMY, cutoff 1/256, eager / Numba": Row(partial(cgmy, jit=False)),
    "CGMY, tabulated, jit / Numba": Row(partial(cgmy, jit=True, tabulated=True)),
    "a drift and a tracker, eager / Numba": Row(tracked),
    "Power, eager / Numba": Row(power),
    "Spline, eager / Numba": Row(spline),
    "Surface, eager / Numba": Row(surface),
    "Bates by Euler steps, eager / Numba": Row(bates),
    "Bates by Heston + Jumps, eager / Numba": Row(bates_by_terms),
    "Hawkes, eager / Numba": Row(hawkes),
    "Hawkes with its gradient, eager / its value": Row(partial(hawkes_gradient, jit=False)),
    "Hawkes with its gradient, jit / its value": Row(partial(hawkes_gradient, jit=True)),
    "SIR epidemic, one step, eager / Gillespie in Numba": Row(sir),
    "10 assets, eager / Numba": Row(partial(assets, count=10)),
    "100 assets, 4,096 paths, eager / Numba": Row(partial(assets, count=100), paths=4096),
    "every step saved, eager / Numba": Row(saved),
    "one step, a million paths, eager / Numba": Row(partial(merton, steps=1), paths=10**6),
    "no jumps, jit / Diffrax": Row(partial(no_jumps, jit=True)),
    "no jumps, eager / Diffrax": Row(partial(no_jumps, jit=False)),
    "variance gamma, jit / stochastic-rs": Row(partial(driver_alone, family="vg")),
    "NIG, jit / stochastic-rs": Row(partial(driver_alone, family="nig")),
    "NIG, tabulated, jit / stochastic-rs": Row(partial(driver_alone, family="nig", tabulated=True)),
}


def run(name, options):
    row = ROWS[name]
    jax.config.update("jax_enable_x64", row.float64)
    race = row.build(max(row.paths // options.shrink, 256))
    sample = race.ours()
    assert jax.tree.leaves(sample)[0].dtype == (np.float64 if row.float64 else np.float32)
    race.check(sample, race.theirs())
    ours, theirs = [], []
    for _ in range(options.rounds):
        ours.append(1e9 * harness.seconds(race.ours) / race.work)
        theirs.append(1e9 * harness.seconds(race.theirs) / (race.their_work or race.work))
    medians = (f"{statistics.median(side):.1f}" for side in (ours, theirs))
    harness.row(name, *medians, harness.spread(np.divide(theirs, ours)))


def run_with_devices(name, options):
    """The number of devices is fixed at start-up, and the other rows must see the default."""
    command = [sys.executable, __file__, "--child", "--only", name]
    command += [f"--rounds={options.rounds}", f"--shrink={options.shrink}"]
    devices = {"JAX_NUM_CPU_DEVICES": str(ROWS[name].devices)}
    subprocess.run(command, env=os.environ | devices, check=True)


def main():
    parser = harness.parser(__doc__, rounds=5)
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    names = harness.select(ROWS, options.only)
    if not options.child:
        print(f"{harness.machine()}. Times are nanoseconds a path-step.")
        print(f"{p.PATHS // options.shrink:,} paths of {p.STEPS} steps in float32, unless said.")
        harness.heading("jaxlevy / peer", "jaxlevy", "peer", "times faster")
    for name in names:
        if ROWS[name].devices > 1 and not options.child:
            run_with_devices(name, options)
        else:
            run(name, options)


if __name__ == "__main__":
    main()
