"""One simulation and its gradient, shared among several processes.

Start it once for each process, on one machine or several:

    python examples/distributed.py 127.0.0.1:9911 2 0 &
    python examples/distributed.py 127.0.0.1:9911 2 1
"""

import argparse

import jax

import jaxlevy as jl


def variance(scale, mesh=None):
    driver = jl.LevyProcess(jl.Merton(rate=5.0, mean=-0.1, std=0.15), volatility=0.2)
    sde = jl.SDE(lambda t, x: scale / (1 + x**2), driver)
    # Every process passes the same key, and simulates its own share of the paths.
    solution = jl.simulate(sde, 1.0, 1.0, steps=64, paths=10_001, key=jax.random.key(0), mesh=mesh)
    return solution.final.var()


def main():
    parser = argparse.ArgumentParser(description="A simulation shared among several processes.")
    parser.add_argument("coordinator", help="the address and port of process 0")
    parser.add_argument("processes", type=int, help="how many processes there are")
    parser.add_argument("index", type=int, help="which one this is, from 0")
    options = parser.parse_args()
    jax.distributed.initialize(
        options.coordinator,
        options.processes,
        options.index,
        coordinator_bind_address=options.coordinator,
    )
    mesh = jax.make_mesh((jax.device_count(),), ("paths",))
    value, slope = jax.jit(jax.value_and_grad(lambda scale: variance(scale, mesh)))(1.0)
    print(f"devices {mesh.size} variance {float(value):.7f} derivative {float(slope):.7f}")
    jax.distributed.shutdown()


if __name__ == "__main__":
    main()
