"""Speed and memory, as ratios to peers in the same run. Prints Markdown tables."""

import argparse
import functools
import math
import subprocess
import sys
from pathlib import Path

import harness
import jax
import jax.numpy as jnp
import numpy as np
import peers

import jaxlevy as jl

PATHS, STEPS = 32_768, 256
MERTON = (5.0, -0.1, 0.15)


def merton():
    return jl.LevyProcess(jl.Merton(*MERTON), volatility=0.2)


def final(driver, key, paths=PATHS, steps=STEPS, sigma=peers.sigma, **options):
    sde = jl.SDE(sigma, driver)
    return jl.simulate(sde, 1.0, 1.0, steps=steps, paths=paths, key=key, **options).final


def keyed(function, *args, **options):
    """`function(*args, key)`, compiled with everything but the key held constant."""
    compiled = jax.jit(lambda key: function(*args, key, **options))
    return functools.partial(compiled, jax.random.key(0))


def against_numba(compare, label, **options):
    cgmy = jl.LevyProcess(jl.CGMY(1, 5, 5, 1.5))
    loop = functools.partial(peers.numba_cgmy, PATHS, STEPS, 1.0, 5.0, 1.5, 1 / 256)
    targets = ("1.5", "3", "40") if label == "float32" else ("", "", "")
    compare(
        f"Merton, {label} / Numba",
        keyed(final, merton(), **options),
        functools.partial(peers.numba_merton, PATHS, STEPS, *MERTON, 0.2),
        target=targets[0],
    )
    schemes = {
        "cutoff 1/256": jl.GaussianSmallJumps(1 / 256),
        "tabulated": jl.TabulatedIncrements(),
    }
    for (name, scheme), target in zip(schemes.items(), targets[1:], strict=True):
        ours = keyed(final, cgmy, scheme=scheme, **options)
        compare(f"CGMY, {name}, {label} / Numba", ours, loop, target=target, rounds=3)


def against_diffrax(compare):
    ours = keyed(final, jl.LevyProcess(volatility=0.2))
    sizes = dict(paths=PATHS, steps=STEPS, volatility=0.2)
    compare("no jumps / Diffrax, `vmap`", ours, keyed(peers.diffrax_vmapped, **sizes), target="10")
    compare("no jumps / Diffrax, one diagonal system", ours, keyed(peers.diffrax_stacked, **sizes))


def against_stochastic_rs(compare):
    theta, sigma, nu = -0.14, 0.12, 0.2
    beta = theta / sigma**2
    nig = jl.NIG(math.sqrt(beta**2 + 1 / (nu * sigma**2)), beta, sigma / math.sqrt(nu))

    def draw(measure, scheme, key):
        driver = jl.LevyProcess(measure, drift=theta)
        return jl.increments(driver, 1.0, steps=STEPS, paths=PATHS, key=key, scheme=scheme)

    for name, family, measure, scheme in [
        ("variance gamma", "vg", jl.VarianceGamma(sigma, nu, theta), None),
        ("NIG", "nig", nig, None),
        ("NIG, tabulated", "nig", nig, jl.TabulatedIncrements()),
    ]:
        compare(
            f"{name} / stochastic-rs",
            keyed(draw, measure, scheme),
            functools.partial(peers.stochastic_rs_paths, family, PATHS, STEPS, theta, sigma, nu),
            target="" if scheme else "1",
            check=lambda ours, theirs: harness.assert_same_law(ours.sum(axis=1), theirs[:, -1]),
        )


def against_itself(compare):
    compare = functools.partial(compare, slower=True)
    plain, key, driver = keyed(final, merton()), jax.random.key(0), merton()
    traced = functools.partial(jax.jit(final), driver, key)
    compare("traced parameters / constant", traced, plain, target="2")

    @jax.jit
    @jax.value_and_grad
    def in_sigma(weights, key):
        return final(driver, key, sigma=lambda t, x: weights[0] + weights[1] / (1 + x * x)).var()

    def same_value(ours, theirs):
        np.testing.assert_allclose(ours[0], theirs.var(), rtol=1e-2)

    ours = functools.partial(in_sigma, jnp.array([0.5, 0.5]), key)
    compare("value and gradient in σ / value", ours, plain, target="3.5", check=same_value)
    in_driver = jax.jit(jax.value_and_grad(lambda driver, key: final(driver, key).var()))
    ours = functools.partial(in_driver, driver, key)
    compare("value and gradient in the driver / value", ours, plain, check=same_value)

    def mapped(key):
        return jax.vmap(lambda key: final(driver, key, None))(jax.random.split(key, PATHS))

    compare("`vmap` over one-path calls / `paths=`", keyed(mapped), plain, target="3")
    for name, sizes in (("paths", {"paths": 10 * PATHS}), ("steps", {"steps": 10 * STEPS})):
        compare(f"ten times the {name} / once", keyed(final, driver, **sizes), plain, target="11")

    def bare_scan(key):
        noise = jl.increments(driver, 1.0, steps=10**6, key=key)
        return jax.lax.scan(lambda x, dz: (x + peers.sigma(0, x) * dz, None), 1.0, noise)[0]

    compare(
        "one path of a million steps / drawing its noise and a bare scan",
        keyed(final, driver, paths=None, steps=10**6),
        keyed(bare_scan),
        work=10**6,
        target="2",
        check=functools.partial(np.testing.assert_allclose, atol=1e-3),
    )


def in_fresh_processes():
    harness.heading("in a fresh process", "measured", "target")
    for name, arguments, target in [
        (f"first call, {PATHS:,} paths of {STEPS} steps", ["first-call", PATHS, STEPS], "3 s"),
        ("first call, ten times the paths and steps", ["first-call", 10 * PATHS, 10 * STEPS], ""),
        ("peak memory, gradient over 1,000,000 paths of 1,000 steps", ["memory"], "1.5 GB"),
    ]:
        command = [sys.executable, Path(__file__).with_name("fresh_process.py"), *arguments]
        result = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True)
        print(f"| {name} | {result.stdout.strip()} | {target} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=9, help="alternating runs of each side")
    compare = functools.partial(
        harness.compare, work=PATHS * STEPS, rounds=parser.parse_args().rounds
    )
    jax.config.update("jax_num_cpu_devices", peers.THREADS)
    print(f"JAX {jax.__version__}. Times are nanoseconds a path-step.")
    print("Numba runs in float64, and Diffrax and stochastic-rs in float32.")
    # A child's peak memory starts from its parent's, so these come while the parent is small.
    in_fresh_processes()
    harness.heading("jaxlevy / peer", "jaxlevy", "peer", "times faster", "at least")
    against_numba(compare, "float32")
    against_numba(compare, "float32, `mesh`", mesh=jax.make_mesh((peers.THREADS,), ("paths",)))
    with jax.enable_x64(True):
        against_numba(compare, "float64")
    against_diffrax(compare)
    against_stochastic_rs(compare)
    harness.heading("Merton in float32", "first", "second", "times slower", "at most")
    against_itself(compare)


if __name__ == "__main__":
    main()
