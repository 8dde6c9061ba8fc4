"""One measurement that needs a process of its own: `first-call PATHS STEPS`, or `memory`."""

import resource
import sys
import time

import jax
import jax.numpy as jnp

import jaxlevy as jl


def final(weights, key, paths, steps):
    driver = jl.LevyProcess(jl.Merton(5, -0.1, 0.15), volatility=0.2)
    sde = jl.SDE(lambda t, x: weights[0] + weights[1] / (1 + x * x), driver)
    return jl.simulate(sde, 1.0, 1.0, steps=steps, paths=paths, key=key).final


if __name__ == "__main__":
    weights, key = jnp.array([0.5, 0.5]), jax.random.key(0)
    if sys.argv[1] == "first-call":
        paths, steps = map(int, sys.argv[2:])
        run, seconds = jax.jit(lambda key: final(weights, key, paths, steps)), []
        for _ in range(2):
            start = time.perf_counter()
            run(key).block_until_ready()
            seconds.append(time.perf_counter() - start)
        print(f"{seconds[0]:.2f} s, of which {seconds[0] - seconds[1]:.2f} s compiling")
    else:
        gradient = jax.jit(jax.grad(lambda weights: final(weights, key, 10**6, 1000).var()))
        assert jnp.isfinite(gradient(weights)).all()
        unit = 1 if sys.platform == "darwin" else 1024
        print(f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9:.2f} GB")
